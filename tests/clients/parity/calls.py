"""Builds calls from a command's entry in COMMAND DOCS: the shortest one, and one for each of its options."""

from typing import NamedTuple

# Each call starts from these keys, which are named after the groups of commands.
DATA = """
FLUSHALL
FUNCTION FLUSH
SET string 1
SET bitmap 1
RPUSH list 1 1
RPUSH generic 1
SADD set 1
ZADD sorted-set 1 1
GEOADD geo 1 1 1
HSET hash 1 1
XADD stream 1 1 1
XGROUP CREATE stream 1 0
"""

# Any other argument is 1. No call leads to a connection: a command that takes a host fails or ends before that.
VALUES = {
    **dict.fromkeys(["host", "ip"], "127.0.0.1"),
    **dict.fromkeys(["username", "not-username"], "default"),
    **dict.fromkeys(["ifdeq-digest", "ifdne-digest"], "0" * 16),
    "protover": "2",
    "encoding": "u8",
}

# The calls that have to be written out, by the command and its option. Commands before a `;` prepare for the last.
WRITTEN = {
    "CLIENT CACHING YES": "CLIENT TRACKING ON OPTIN; CLIENT CACHING YES",
    "CLIENT CACHING NO": "CLIENT TRACKING ON OPTOUT; CLIENT CACHING NO",
    "DEBUG": "DEBUG HELP",
    "GEOSEARCH BYPOLYGON": "GEOSEARCH geo BYPOLYGON 3 0 0 0 2 2 0",
    "GEOSEARCHSTORE BYPOLYGON": "GEOSEARCHSTORE geo geo BYPOLYGON 3 0 0 0 2 2 0",
    "REPLICAOF": "REPLICAOF NO ONE",
    "SLAVEOF": "SLAVEOF NO ONE",
}

# Valkey calls the centre of a search optional, which it is only for a polygon.
NEEDED = {"from"}


class Option(NamedTuple):
    """`tokens` are the option's own word and those of the options that it belongs to, such as AGGREGATE and COUNT."""

    tokens: tuple
    call: list
    position: int


def branches(argument):
    """Yields the argument and all those within it, each with the arguments that enclose it."""
    yield [argument]
    for inner in argument.get("arguments", []):
        yield from ([argument, *branch] for branch in branches(inner))


def expand(arguments, branch, key):
    """Yields each word and its argument. An argument that is optional is left out, unless it is in `branch`."""

    def is_wanted(argument):
        return any(argument is wanted for wanted in branch)

    for argument in arguments:
        if "optional" in argument.get("flags", []) and not is_wanted(argument) and argument["name"] not in NEEDED:
            continue
        if argument.get("token"):
            yield argument["token"].upper(), argument
        inner = argument.get("arguments", [])
        if argument["type"] == "oneof":
            inner = [next(filter(is_wanted, inner), inner[0])]
        yield from expand(inner, branch, key)
        if not inner and argument["type"] != "pure-token":
            yield key if argument["type"] == "key" else VALUES.get(argument["name"], "1"), None


def words(name, entry, branch):
    key = "absent" if name == "MIGRATE" else entry["group"]
    return [*((word, None) for word in name.split()), *expand(entry.get("arguments", []), branch, key)]


def shortest_call(name, entry):
    call = [word for word, _ in words(name, entry, [])]
    return WRITTEN[name].split() if name in WRITTEN else call


def options(name, entry):
    for branch in (branch for argument in entry.get("arguments", []) for branch in branches(argument)):
        # A word that every call has, such as FIELDS, is no option.
        is_choice = any(it["type"] == "oneof" or "optional" in it.get("flags", []) for it in branch)
        if not is_choice or not branch[-1].get("token", "").strip('"'):
            continue
        tokens = tuple(argument["token"].upper() for argument in branch if argument.get("token"))
        if written := WRITTEN.get(" ".join((name, *tokens))):
            yield Option(tokens, written.split(), written.split().index(tokens[-1]))
        else:
            call, arguments = zip(*words(name, entry, branch), strict=True)
            yield Option(tokens, list(call), next(at for at, it in enumerate(arguments) if it is branch[-1]))
