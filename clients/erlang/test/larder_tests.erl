%% Tests against the server at LARDER_BINARY_PORT, which must have 64mb of maxmemory, and against scripted peers.
-module(larder_tests).

-include_lib("eunit/include/eunit.hrl").

connect(Options) ->
    {ok, Connection} = larder:start("localhost", list_to_integer(os:getenv("LARDER_BINARY_PORT")), Options),
    Connection.

%% Returns a connection to a fake server, and that server's socket.
scripted() ->
    {ok, Listener} = gen_tcp:listen(0, [binary, {active, false}, {ip, loopback}, {nodelay, true}]),
    {ok, Port} = inet:port(Listener),
    {ok, Connection} = larder:start({127, 0, 0, 1}, Port, [raw]),
    {ok, Peer} = gen_tcp:accept(Listener),
    ok = gen_tcp:close(Listener),
    {Connection, Peer}.

%% Runs `Script' once the peer has received `Count' bytes.
after_bytes(Peer, Count, Script) ->
    spawn_link(fun() ->
        {ok, _} = gen_tcp:recv(Peer, Count),
        Script()
    end).

any_term_is_a_key_or_a_value_test() ->
    C = connect([]),
    Terms = [atom, 1, 1.0, <<>>, "text", {nested, [#{a => self()}]}, <<1:3>>],
    [ok = larder:put(C, Term, {value, Term}) || Term <- Terms],
    [?assertEqual({ok, {value, Term}}, larder:get(C, Term)) || Term <- Terms].

take_and_del_remove_a_key_test() ->
    C = connect(infinity),
    ok = larder:put(C, taken, 1),
    ?assertEqual({ok, 1}, larder:take(C, taken)),
    ?assertEqual(enotfound, larder:take(C, taken, 1000)),
    ok = larder:put(C, deleted, 1, 1000),
    ?assertEqual(ok, larder:del(C, deleted)),
    ?assertEqual(enotfound, larder:del(C, deleted, 1000)).

stats_count_requests_test() ->
    C = connect([]),
    {ok, #{puts := Puts, keys := Keys} = Before} = larder:stats(C),
    ok = larder:put(C, make_ref(), 1),
    ?assertEqual({ok, Before#{puts := Puts + 1, keys := Keys + 1}}, larder:stats(C)).

raw_binaries_are_stored_as_they_are_test() ->
    C = connect([raw]),
    Large = binary:copy(<<"0123456789">>, 400000),
    ok = larder:put(C, <<"large">>, Large),
    ?assert({ok, Large} =:= larder:take(C, <<"large">>)),
    ?assertEqual({error, not_binary}, larder:put(C, <<"k">>, atom)),
    ?assertEqual(ok, larder:put(C, <<"from-erlang">>, <<"hello">>)).

stored_bytes_make_no_atom_test() ->
    {Raw, C} = {connect([raw]), connect([])},
    Name = <<"an atom that this node has never seen">>,
    Compressed = term_to_binary(lists:duplicate(1000, 0), [compressed]),
    [
        begin
            ok = larder:put(Raw, term_to_binary(7), Bytes),
            ?assertEqual({error, undecodable}, larder:get(C, 7))
        end
     || Bytes <- [<<131, 119, (byte_size(Name)), Name/binary>>, <<"plain text">>, Compressed]
    ],
    ?assertError(badarg, binary_to_existing_atom(Name)).

processes_that_share_a_connection_get_their_own_replies_test() ->
    C = connect([]),
    Work = fun() ->
        [{ok, {ok, N}} = {larder:put(C, self(), N), larder:get(C, self())} || N <- [make_ref() || _ <- lists:seq(1, 20)]]
    end,
    Monitors = [element(2, spawn_monitor(Work)) || _ <- lists:seq(1, 50)],
    [?assertEqual(normal, receive {'DOWN', Monitor, _, _, Why} -> Why end) || Monitor <- Monitors].

a_value_over_the_limit_ends_the_connection_test() ->
    C = connect([]),
    ?assertEqual({error, ebig}, larder:put(C, k, <<0:(9 bsl 20)/unit:8>>)),
    ?assertEqual({error, closed}, larder:get(C, k)).

a_closed_connection_says_so_test() ->
    C = connect([]),
    ?assertEqual([ok, ok], [larder:close(C), larder:close(C, 100)]),
    ?assertEqual({error, closed}, larder:get(C, k)).

a_late_reply_reaches_nobody_test() ->
    {C, Peer} = scripted(),
    ?assertEqual({error, timeout}, larder:get(C, <<"a">>, 0)),
    Replies = <<101, 4:32, "late", 101, 5:32, "fresh">>,
    after_bytes(Peer, 12, fun() -> [gen_tcp:send(Peer, [Byte]) || <<Byte>> <= Replies] end),
    ?assertEqual({ok, <<"fresh">>}, larder:get(C, <<"b">>)),
    ?assertEqual({messages, []}, process_info(self(), messages)).

a_peer_that_goes_in_the_middle_of_a_reply_is_an_error_test() ->
    {C, Peer} = scripted(),
    after_bytes(Peer, 6, fun() -> {gen_tcp:send(Peer, <<101, 4:32, "ha">>), gen_tcp:close(Peer)} end),
    ?assertEqual({error, closed}, larder:get(C, <<"a">>)).

each_error_code_has_a_name_test() ->
    [
        begin
            {C, Peer} = scripted(),
            after_bytes(Peer, 1, fun() -> gen_tcp:send(Peer, [Code]) end),
            ?assertEqual({error, Name}, larder:stats(C))
        end
     || {Code, Name} <- [{111, einval}, {113, ebinary}, {114, ebig}, {115, eunk}, {116, eoom}, {$-, bad_reply}]
    ].
