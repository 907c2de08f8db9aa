"""Reads and compares all that two servers hold."""

from conftest import eventually

STREAM_FIELDS = [b"length", b"last-generated-id", b"max-deleted-entry-id", b"entries-added", b"entries"]


def as_dict(reply):
    return dict(zip(reply[::2], reply[1::2], strict=True))


def group_state(group, is_exact):
    """Redis does not tell its replicas of every read. So without `is_exact`, what only reads change is left out."""
    state = {"last": group[b"last-delivered-id"], "pending": [row[: 4 if is_exact else 2] for row in group[b"pending"]]}
    if is_exact:
        state |= {"read": group[b"entries-read"], "consumers": [as_dict(it)[b"name"] for it in group[b"consumers"]]}
    return state


def stream_state(reply, is_exact):
    stream = as_dict(reply)
    groups = {group[b"name"]: group_state(group, is_exact) for group in map(as_dict, stream[b"groups"])}
    return {name: stream[name] for name in STREAM_FIELDS} | {"groups": groups}


def forget_counts_read(stream):
    """The workload sets these at random unless the key is in capitals, and only some replicas cap a high one."""
    for group in stream["groups"].values():
        group.pop("read", None)


READERS = {
    b"none": ("GET @", lambda value, _: value),
    b"string": ("GET @", lambda value, _: value),
    b"list": ("LRANGE @ 0 -1", lambda items, _: items),
    b"set": ("SMEMBERS @", lambda members, _: sorted(members)),
    b"hash": ("HGETALL @", lambda pairs, _: as_dict(pairs)),
    b"zset": ("ZRANGE @ 0 -1 WITHSCORES", lambda pairs, _: [(k, float(v)) for k, v in as_dict(pairs).items()]),
    b"stream": ("XINFO STREAM @ FULL COUNT 0", stream_state),
}


def ask_each(client, templates, keys):
    pipeline = client.pipeline(transaction=False)
    for template, key in zip(templates, keys, strict=True):
        pipeline.execute_command(*(key if word == "@" else word for word in template.split()))
    return pipeline.execute(raise_on_error=False)


def contents(node, is_exact):
    found = {}
    for database in (int(name.removeprefix("db")) for name in node.info("keyspace")):
        with node.connect(db=database) as client:
            client.response_callbacks.clear()
            keys = client.keys()
            kinds, deadlines = (ask_each(client, [it] * len(keys), keys) for it in ("TYPE @", "PEXPIRETIME @"))
            replies = ask_each(client, [READERS[kind][0] for kind in kinds], keys)
            for key, kind, deadline, reply in zip(keys, kinds, deadlines, replies, strict=True):
                value = reply if isinstance(reply, Exception) else READERS[kind][1](reply, is_exact)
                if kind == b"stream" and not key.isupper() and isinstance(value, dict):
                    forget_counts_read(value)
                # Servers may encode the same HyperLogLog differently.
                is_counter = kind == b"string" and key.startswith(b"counter:")
                found[database, key] = kind, deadline, client.pfcount(key) if is_counter else value
    return found


def key_counts(node):
    """Unlike `contents`, this includes the expired keys that a replica only hides."""
    return {name: facts.split(",")[:2] for name, facts in node.info("keyspace").items()}


def assert_same(primary, *replicas, is_exact=False):
    """Waits for the replicas, and compares them with `primary`. It starts again if a key expires meanwhile."""

    def read_all():
        expected = contents(primary, is_exact)
        for replica in replicas:
            replica.catch_up(primary)
        copies = [contents(replica, is_exact) for replica in replicas]
        return contents(primary, is_exact) == expected and (expected, copies)

    expected, copies = eventually(read_all)
    for replica, copy in zip(replicas, copies, strict=True):
        for key in sorted(expected.keys() | copy.keys()):
            assert copy.get(key) == expected.get(key), f"{key} on {replica}"
        eventually(lambda replica=replica: key_counts(replica) == key_counts(primary))
