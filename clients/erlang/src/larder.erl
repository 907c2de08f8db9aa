%% @doc A client for Larder's binary protocol.
%%
%% One process owns the socket. It sends requests as they come and matches replies to callers by their order, so any
%% number of processes can share it. Terms are encoded and decoded by the callers.
-module(larder).
-behaviour(gen_server).

-export([start/0, start/1, start/2, start/3, close/1, close/2]).
-export([put/3, put/4, get/2, get/3, take/2, take/3, del/2, del/3, stats/1, stats/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).
-export_type([connection/0, option/0, reason/0, stats/0]).

-define(DEFAULT_PORT, 889).
-define(DEFAULT_TIMEOUT, 5000).

-define(PUT, 11).
-define(DEL, 12).
-define(GET, 13).
-define(TAKE, 14).
-define(STATS, 21).
-define(OK, 101).
-define(ENOTFOUND, 112).

-record(connection, {pid :: pid(), encoding :: term | raw, timeout :: timeout()}).

-record(state, {
    socket :: gen_tcp:socket(),
    %% A caller that has timed out stays in the queue, so that its reply is not given to the next caller.
    waiting = queue:new() :: queue:queue({gen_server:from(), Code :: byte()}),
    %% The part of a reply received so far, and how many more bytes must arrive before it is parsed again.
    received = [] :: iodata(),
    missing = 0 :: non_neg_integer()
}).

-opaque connection() :: #connection{}.
-type host() :: inet:hostname() | inet:ip_address().
-type option() :: raw | {timeout, timeout()}.
-type stats() :: #{puts | dels | gets | takes | keys => non_neg_integer()}.
-type reason() ::
    timeout | closed | not_binary | undecodable | einval | ebinary | ebig | eunk | eoom | bad_reply | inet:posix().

%%% Connecting

-spec start() -> {ok, connection()} | {error, reason()}.
start() -> start("localhost").

-spec start(host()) -> {ok, connection()} | {error, reason()}.
start(Host) -> start(Host, ?DEFAULT_PORT).

-spec start(host(), inet:port_number()) -> {ok, connection()} | {error, reason()}.
start(Host, Port) -> start(Host, Port, []).

%% @doc With `raw', keys and values are binaries that are stored as they are. The timeout applies to connecting, and
%% is the default for each call.
-spec start(host(), inet:port_number(), [option()] | timeout()) -> {ok, connection()} | {error, reason()}.
start(Host, Port, Timeout) when not is_list(Timeout) ->
    start(Host, Port, [{timeout, Timeout}]);
start(Host, Port, Options) ->
    Timeout = proplists:get_value(timeout, Options, ?DEFAULT_TIMEOUT),
    Encoding =
        case proplists:get_bool(raw, Options) of
            true -> raw;
            false -> term
        end,
    case gen_tcp:connect(Host, Port, [binary, {active, false}, {nodelay, true}, {buffer, 65536}], Timeout) of
        {ok, Socket} ->
            {ok, Pid} = gen_server:start(?MODULE, Socket, []),
            ok = gen_tcp:controlling_process(Socket, Pid),
            gen_server:cast(Pid, listen),
            {ok, #connection{pid = Pid, encoding = Encoding, timeout = Timeout}};
        {error, _} = Error ->
            Error
    end.

-spec close(connection()) -> ok.
close(Connection) -> close(Connection, Connection#connection.timeout).

%% @doc Calls that still wait get `{error, closed}'. After the timeout, requests that are not yet sent are dropped.
-spec close(connection(), timeout()) -> ok.
close(#connection{pid = Pid}, Timeout) ->
    _ = call(Pid, close, Timeout),
    exit(Pid, kill),
    ok.

%%% Requests

-spec put(connection(), term(), term()) -> ok | {error, reason()}.
put(Connection, Key, Value) -> put(Connection, Key, Value, Connection#connection.timeout).

-spec put(connection(), term(), term(), timeout()) -> ok | {error, reason()}.
put(Connection, Key, Value, Timeout) -> request(Connection, ?PUT, [Key, Value], Timeout).

-spec get(connection(), term()) -> {ok, term()} | enotfound | {error, reason()}.
get(Connection, Key) -> get(Connection, Key, Connection#connection.timeout).

-spec get(connection(), term(), timeout()) -> {ok, term()} | enotfound | {error, reason()}.
get(Connection, Key, Timeout) -> decode(Connection, request(Connection, ?GET, [Key], Timeout)).

-spec take(connection(), term()) -> {ok, term()} | enotfound | {error, reason()}.
take(Connection, Key) -> take(Connection, Key, Connection#connection.timeout).

%% @doc Reads a key and removes it in one step.
-spec take(connection(), term(), timeout()) -> {ok, term()} | enotfound | {error, reason()}.
take(Connection, Key, Timeout) -> decode(Connection, request(Connection, ?TAKE, [Key], Timeout)).

-spec del(connection(), term()) -> ok | enotfound | {error, reason()}.
del(Connection, Key) -> del(Connection, Key, Connection#connection.timeout).

-spec del(connection(), term(), timeout()) -> ok | enotfound | {error, reason()}.
del(Connection, Key, Timeout) -> request(Connection, ?DEL, [Key], Timeout).

-spec stats(connection()) -> {ok, stats()} | {error, reason()}.
stats(Connection) -> stats(Connection, Connection#connection.timeout).

-spec stats(connection(), timeout()) -> {ok, stats()} | {error, reason()}.
stats(Connection, Timeout) ->
    case request(Connection, ?STATS, [], Timeout) of
        {ok, Text} -> parse_stats(Text);
        Error -> Error
    end.

request(#connection{pid = Pid, encoding = Encoding}, Code, Terms, Timeout) ->
    try [argument(encode(Encoding, Term)) || Term <- Terms] of
        Arguments -> call(Pid, {request, Code, Arguments}, Timeout)
    catch
        throw:Reason -> {error, Reason}
    end.

%% A call's reply goes to an alias that ends with the call, so a late one never reaches the caller's mailbox.
call(Pid, Message, Timeout) ->
    try
        gen_server:call(Pid, Message, Timeout)
    catch
        exit:{timeout, _} -> {error, timeout};
        exit:_ -> {error, closed}
    end.

argument(Bytes) when byte_size(Bytes) < 1 bsl 32 -> [<<(byte_size(Bytes)):32>>, Bytes];
argument(_) -> throw(ebig).

%% Equal keys must give equal bytes, whatever the order in which a map was built and the release's default for atoms.
encode(term, Term) -> term_to_binary(Term, [deterministic, {minor_version, 2}]);
encode(raw, Bytes) when is_binary(Bytes) -> Bytes;
encode(raw, _) -> throw(not_binary).

%% A compressed term could unpack to gigabytes, and this module never stores one.
decode(#connection{encoding = term}, {ok, <<131, 80, _/binary>>}) ->
    {error, undecodable};
decode(#connection{encoding = term}, {ok, Bytes}) ->
    try
        {ok, binary_to_term(Bytes, [safe])}
    catch
        error:badarg -> {error, undecodable}
    end;
decode(_, Result) ->
    Result.

parse_stats(Text) ->
    Pattern = "^PUTS=(\\d+) DELS=(\\d+) GETS=(\\d+) TAKES=(\\d+) KEYS=(\\d+)",
    case re:run(Text, Pattern, [{capture, all_but_first, binary}]) of
        {match, Counts} ->
            {ok, maps:from_list(lists:zip([puts, dels, gets, takes, keys], [binary_to_integer(N) || N <- Counts]))};
        nomatch ->
            {error, bad_reply}
    end.

%%% The process that owns the socket

%% @private
-spec init(gen_tcp:socket()) -> {ok, #state{}}.
init(Socket) -> {ok, #state{socket = Socket}}.

%% @private
-spec handle_cast(listen, #state{}) -> {noreply, #state{}}.
handle_cast(listen, #state{socket = Socket} = State) ->
    %% Replies must be read even while a send blocks, or each side could wait for the other.
    close_on_error(inet:setopts(Socket, [{active, true}]), State).

%% @private
-spec handle_call({request, byte(), iodata()} | close, gen_server:from(), #state{}) ->
    {noreply, #state{}} | {stop, normal, ok, #state{}}.
handle_call({request, Code, Arguments}, From, #state{socket = Socket, waiting = Waiting} = State) ->
    close_on_error(gen_tcp:send(Socket, [Code | Arguments]), State#state{waiting = queue:in({From, Code}, Waiting)});
handle_call(close, _From, State) ->
    {stop, normal, ok, State}.

%% @private
-spec handle_info(term(), #state{}) -> {noreply, #state{}} | {stop, normal, #state{}}.
handle_info({tcp, _, Bytes}, #state{received = Received, missing = Missing} = State) when byte_size(Bytes) < Missing ->
    {noreply, State#state{received = [Received, Bytes], missing = Missing - byte_size(Bytes)}};
handle_info({tcp, _, Bytes}, #state{received = Received} = State) ->
    deliver(iolist_to_binary([Received, Bytes]), State);
handle_info({tcp_closed, _}, State) ->
    {stop, normal, State};
handle_info({tcp_error, _, _}, State) ->
    {stop, normal, State};
handle_info(_, State) ->
    {noreply, State}.

close_on_error(ok, State) ->
    {noreply, State};
close_on_error({error, _}, State) ->
    %% Close by sending a message to self, so that replies which have already arrived are delivered first.
    self() ! {tcp_closed, State#state.socket},
    {noreply, State}.

deliver(<<>>, State) ->
    {noreply, State#state{received = [], missing = 0}};
deliver(Bytes, #state{waiting = Waiting} = State) ->
    case queue:out(Waiting) of
        {{value, {From, Code}}, Others} ->
            case parse_reply(Code, Bytes) of
                {missing, Count} ->
                    {noreply, State#state{received = Bytes, missing = Count}};
                {last, Result} ->
                    gen_server:reply(From, Result),
                    {stop, normal, State};
                {reply, Result, Rest} ->
                    gen_server:reply(From, Result),
                    deliver(Rest, State#state{waiting = Others})
            end;
        {empty, _} ->
            {stop, normal, State}
    end.

parse_reply(Code, <<?OK, Rest/binary>>) when Code =:= ?PUT; Code =:= ?DEL -> {reply, ok, Rest};
%% Copy the value, or it would keep the whole received binary from being garbage collected.
parse_reply(_, <<?OK, Size:32, Value:Size/binary, Rest/binary>>) -> {reply, {ok, binary:copy(Value)}, Rest};
parse_reply(_, <<?OK, Size:32, Start/binary>>) -> {missing, Size - byte_size(Start)};
parse_reply(_, <<?OK, _/binary>>) -> {missing, 1};
parse_reply(_, <<?ENOTFOUND, Rest/binary>>) -> {reply, enotfound, Rest};
parse_reply(_, <<113, Rest/binary>>) -> {reply, {error, ebinary}, Rest};
parse_reply(_, <<115, Rest/binary>>) -> {reply, {error, eunk}, Rest};
parse_reply(_, <<111, _/binary>>) -> {last, {error, einval}};
parse_reply(_, <<114, _/binary>>) -> {last, {error, ebig}};
parse_reply(_, <<116, _/binary>>) -> {last, {error, eoom}};
parse_reply(_, _) -> {last, {error, bad_reply}}.
