"""Reads RESP replies with their types, and removes what Redis leaves unspecified or the docs list as different."""

from itertools import pairwise
from typing import NamedTuple


class Reply(NamedTuple):
    kind: str
    body: bytes | list


def read(stream):
    line = stream.readline()
    assert line.endswith(b"\r\n"), "the server hung up"
    kind, rest = chr(line[0]), line[1:-2]
    if kind in "$=" and rest != b"-1":
        return Reply(kind, stream.read(int(rest) + 2)[:-2])
    if kind in "*~%>" and rest != b"-1":
        return Reply(kind, [read(stream) for _ in range(int(rest) * (2 if kind == "%" else 1))])
    return Reply(kind + ("null" if kind in "$*" else ""), rest)


def map_items(reply, change):
    return Reply(reply.kind, change(reply.body)) if isinstance(reply.body, list) else reply


def pairs(items):
    return list(zip(items[::2], items[1::2], strict=True))


def unordered(reply, _command):
    return map_items(reply, lambda items: sorted(items, key=repr))


def unordered_pairs(reply, _command):
    return map_items(reply, lambda items: sorted(pairs(items), key=repr))


def random_members(reply, command):
    is_flat = len(command) == 4 and reply.kind == "*" and all(item.kind == "$" for item in reply.body)
    return (unordered_pairs if is_flat else unordered)(reply, command)


def scores_by_name(reply, _command):
    return map_items(reply, lambda items: sorted((name, score.kind, float(score.body)) for name, score in pairs(items)))


def scan_page(reply, command):
    order = {b"HSCAN": unordered_pairs, b"ZSCAN": scores_by_name}.get(command[0], unordered)
    order = unordered if command[-1] in (b"NOVALUES", b"NOSCORES") else order
    return map_items(reply, lambda items: [items[0], order(items[1], command)])


def without_the_limits_name(reply, _command):
    return Reply(reply.kind, reply.body.partition(b" (")[0])


def time_left(reply, _command):
    return "some" if reply.kind == ":" and int(reply.body) > 0 else reply


def without_idle_times(reply, command):
    is_detailed = len(command) > 3
    return map_items(reply, lambda rows: [without_idle_time(row.body) for row in rows]) if is_detailed else reply


def without_idle_time(row):
    """Keeps only the idle times that do not depend on the clock: -1, and one that is counted from time 0."""
    is_constant = row[2].body == b"-1" or int(row[2].body) > 10**12
    return [*row[:2], len(row[2].body) if is_constant else None, row[3]]


def without_times_of_claims(reply, command):
    """The order of the entries that `CLAIM 0` takes depends on the clock, too."""

    def keep(items):
        if not items or not all(
            item.kind == "*" and len(item.body) == 4 and item.body[3].kind == ":" for item in items
        ):
            return [without_times_of_claims(item, command) for item in items]
        rows = [without_idle_time(item.body) for item in items]
        return sorted(rows, key=repr) if (b"CLAIM", b"0") in pairwise(command) else rows

    return map_items(reply, keep) if b"CLAIM" in command else reply


def without_times_and_layout(reply, command):
    def keep(items):
        # Most streams lose the time of a consumer's last activity in a DUMP.
        hidden = (b"idle", b"inactive", b"active-time", b"radix-tree-keys", b"radix-tree-nodes")
        labels = [None, *(item.body for item in items)]
        return [without_times_and_layout(item, command) for item, label in zip(items, labels) if label not in hidden]

    return "a time" if reply.kind == ":" and len(reply.body) == len("1700000000000") else map_items(reply, keep)


def without_negative_zero(reply):
    if reply.body == b"-0":
        return Reply(reply.kind, b"0")
    return map_items(reply, lambda items: [without_negative_zero(item) for item in items])


NORMALISERS = {
    **dict.fromkeys(["KEYS", "HKEYS", "HVALS", "SMEMBERS", "SUNION", "SINTER", "SDIFF"], unordered),
    **dict.fromkeys(["SPOP", "SRANDMEMBER", "GEOSEARCH", "GEORADIUS", "GEORADIUSBYMEMBER"], unordered),
    **dict.fromkeys(["SCAN", "HSCAN", "SSCAN", "ZSCAN"], scan_page),
    **dict.fromkeys(["HRANDFIELD", "ZRANDMEMBER"], random_members),
    **dict.fromkeys(["TTL", "PTTL"], time_left),
    "SETRANGE": without_the_limits_name,
    "HGETALL": unordered_pairs,
    "XPENDING": without_idle_times,
    "XREADGROUP": without_times_of_claims,
    "XINFO": without_times_and_layout,
}


def in_comparable_order(events):
    """Larder sends the events about a key's existence and type first. After RENAME and the like, Redis does not."""
    return sorted(events, key=lambda event: event[0].endswith((b":new", b":overwritten", b":type_changed")))


def is_exact(name):
    return name not in NORMALISERS


def normalised(commands, replies):
    """Yields the normalised reply to each command, on which both servers must agree."""
    queued = []
    for command, reply in zip(commands, replies, strict=True):
        if reply == ("+", b"QUEUED"):
            queued.append(command)
        if command == [b"EXEC"]:
            yield map_items(reply, lambda items: list(normalised(queued, items)))
        else:
            yield NORMALISERS.get(command[0].decode(), lambda reply, _: reply)(without_negative_zero(reply), command)
