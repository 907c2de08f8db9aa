"""Gives Redis 8 and Larder the same seeded users and calls, and compares what they list, allow, refuse and log.

SEEDS=500 tries more seeds than the usual few. A failure names its seed, so `-k` repeats it.
"""

import random
from contextlib import ExitStack, closing

import pytest
from conftest import put_first_on_path, redis_socket
from differential.replies import pairs
from test_differential import SEEDS, Connection, commands

ROUNDS = 40
HASH = "ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb"
CATEGORIES = """all all keyspace read write set sortedset list hash string bitmap hyperloglog geo stream pubsub admin fast
    slow blocking dangerous connection transaction scripting array"""
NAMES = """get set mget del sort eval multi exec publish select client client|id config config|get object object|encoding
    command command|count select|0 select|1 get|a GET|A cluster cluster|slots vadd hotkeys|get"""
PATTERNS = "~a ~b* ~? %R~a %W~a %R~* %W~b* %RW~c %wr~b1 ~[ab] allkeys resetkeys &a &b* &? allchannels resetchannels"
FLAGS = f"on off nopass resetpass >a >b <a #{HASH} !{HASH} reset clearselectors skip-sanitize-payload sanitize-payload"
WRONG = "+ - +@ +@none +none +get| +config|none +config|get|x % %~a %RR~a %X~a #abc !abc ( ) word (on) ((+get))"

# K is a key or a channel. The replies do not depend on chance or on the server.
CALLS = """get K; set K 1; set K 1 get; mget K K; mset K 1 K 2; del K K; exists K; strlen K; append K 1; incr K; getdel K
    copy K K; rename K K; expire K 999; type K; lpush K 1; lpop K; lmove K K left left; sadd K 1; sunionstore K K K
    zadd K 1 a; zunionstore K 2 K K; hset K f 1; hget K f; bitfield K get u8 0; bitfield K set u8 0 1; bitop or K K K
    pfcount K; xlen K; xread streams K K 0 0; sort K by K; sort K by K* alpha; sort_ro K get K*; sort K store K
    publish K m; spublish K m; select 0; select 1; client getname; config get maxclients; dbsize; ping; acl whoami"""
SCRIPTS = ["return redis.pcall(unpack(ARGV))", "return redis.acl_check_cmd(unpack(ARGV))"]
DRY_CALLS = """subscribe K K; ssubscribe K; psubscribe K b*; unsubscribe K; client id; client list; object encoding K
    cluster slots; command; command count; flushall; auth a; eval s 1 K; eval_ro s 2 K K; watch K; get; none; config none"""


def selector_rule(rng, extra=()):
    kinds = [
        [sign + word for sign in "++-" for word in words]
        for words in (NAMES.split(), ["@" + it for it in CATEGORIES.split()])
    ]
    return rng.choice(rng.choice([*kinds, kinds[1], PATTERNS.split(), PATTERNS.split(), *extra]))


def rules(rng):
    words = [selector_rule(rng, [FLAGS.split()]) for _ in range(rng.randint(0, 7))]
    if rng.random() < 0.3:
        selector = "(" + " ".join(selector_rule(rng) for _ in range(rng.randint(0, 4))) + ")"
        words += rng.choice([[selector], selector.split()])
    if rng.random() < 0.15:
        words.insert(rng.randint(0, len(words)), rng.choice(WRONG.split()))
    return [word.encode() for word in words]


def call(rng, templates):
    words = rng.choice([it for line in templates.splitlines() for it in line.split(";")]).split()
    return [word.replace("K", rng.choice(["a", "b1", "c", "other"])).encode() for word in words]


def calls(rng):
    """A call on its own, in a script or in a transaction."""
    kind = rng.randrange(6)
    if kind == 0:
        return [[b"eval", rng.choice(SCRIPTS).encode(), b"0", *call(rng, CALLS.replace("select", "echo"))]]
    if kind == 1:
        return [[b"multi"], call(rng, CALLS), call(rng, CALLS), [b"exec"], [b"reset"], [b"auth", b"u", b"a"]]
    return [call(rng, CALLS)]


def log(admin):
    """The entries without their times and clients."""
    kept = {b"count", b"reason", b"context", b"object", b"username", b"entry-id"}
    (entries,) = admin.ask(commands("ACL LOG 20"))
    return [(it.kind, [(name, value) for name, value in pairs(it.body) if name.body in kept]) for it in entries.body]


@pytest.fixture
def connect(start_larder, tmp_path, monkeypatch):
    """Starts Larder and a peer, and gives two connections to each."""
    with ExitStack() as stack:

        def connect(peer):
            put_first_on_path(peer, monkeypatch)
            larder = start_larder("--maxmemory", "64mb", "--maxclients", 100)
            addresses = [(larder.host, larder.port), stack.enter_context(redis_socket(tmp_path, "--maxclients", "100"))]
            return [[stack.enter_context(closing(Connection(it))) for it in addresses] for _ in range(2)]

        yield connect


def assert_same(connections, request):
    # No pipeline, since Redis leaves out the error of AUTH if it has other replies to send.
    for command in request:
        ours, theirs = (connection.ask([command]) for connection in connections)
        assert ours == theirs, command


@pytest.mark.parametrize("seed", SEEDS)
def test_random_users_are_listed_and_judged_as_in_redis(connect, seed):
    rng, (admins, clients) = random.Random(seed), connect("redis8")
    for admin in admins:
        admin.ask(commands(f"HELLO {2 + seed % 2}"))
    for _ in range(ROUNDS):
        if rng.random() < 0.2:
            default = rng.choice(["allchannels", "resetchannels"])
            assert_same(admins, commands(f"CONFIG SET acl-pubsub-default {default}", "ACL SETUSER u reset on >a"))
        assert_same(admins, [[b"ACL", b"SETUSER", b"u", *rules(rng)], *commands("ACL GETUSER u", "ACL LIST")])
        assert_same(admins, [[b"ACL", b"DRYRUN", b"u", *call(rng, f"{CALLS}\n{DRY_CALLS}")] for _ in range(30)])
        assert_same(clients, commands(f"AUTH u {rng.choice('aab')}"))
        for _ in range(10):
            assert_same(clients, calls(rng))
        assert log(admins[0]) == log(admins[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_rules_on_databases_are_judged_as_in_valkey(connect, seed):
    rng, (admins, _) = random.Random(seed), connect("valkey")
    databases = ["db=0", "db=1", "db=0,1", "db=2,0", "resetdbs", "alldbs"]
    templates = "get K; set K 1; ping; dbsize; flushdb; flushall; select 0; select 2; swapdb 0 1; publish K m; watch K"
    for _ in range(ROUNDS):
        own, other = ([rng.choice(databases), *(selector_rule(rng) for _ in range(3))] for _ in range(2))
        words = [
            word for word in ["reset", *own, "(", *other, ")"] if not any(it in word for it in ("array", "vadd", "hot"))
        ]
        assert_same(admins, commands("ACL SETUSER u " + " ".join(words)))
        assert_same(admins, [[b"ACL", b"DRYRUN", b"u", *call(rng, templates)] for _ in range(20)])


@pytest.mark.parametrize("peer", ["redis8", "valkey"])
def test_a_rule_may_name_any_command_or_category_of_the_peers(connect, peer):
    (ours, theirs), _ = connect(peer)
    names, categories = theirs.ask(commands("COMMAND LIST", "ACL CAT"))
    words = [b"+" + name.body for name in names.body] + [b"-@" + name.body for name in categories.body]
    replies = ours.ask([[b"ACL", b"SETUSER", b"u", word] for word in words])
    assert [word for word, reply in zip(words, replies, strict=True) if reply.kind != "+"] == []
