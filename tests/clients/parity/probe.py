"""Finds out by calling them which commands and options a server has."""

import re
from contextlib import closing

from test_differential import Connection, commands

from .calls import DATA, options, shortest_call

NONSENSE = "NONSENSE"
REFUSAL = re.compile(r"-ERR (unknown (sub)?command|Larder does not support|Larder's cluster is always)", re.IGNORECASE)

# These stop a server or keep it busy, so each call gets a server of its own.
LASTING = {"SHUTDOWN", "BGSAVE", "SYNC", "PSYNC"}


def as_python(reply):
    if not isinstance(reply.body, list):
        return reply.body.decode()
    items = [as_python(item) for item in reply.body]
    return dict(zip(items[::2], items[1::2], strict=True)) if reply.kind == "%" else items


class Server:
    """`start` is a context manager that runs one more such server, and yields its address."""

    def __init__(self, start, stack):
        self.start, self.address = start, stack.enter_context(start())

    def documented(self):
        """The entries of COMMAND DOCS by name. A container such as CLIENT is replaced by its subcommands."""
        with closing(Connection(self.address)) as connection:
            entries = as_python(connection.ask(commands("HELLO 3", "COMMAND DOCS"))[1])
        families = (entry.get("subcommands", {name: entry}) for name, entry in entries.items())
        return {name.upper().replace("|", " "): entry for family in families for name, entry in family.items()}

    def answer(self, call):
        """The first line of the reply, which is empty if the server hangs up."""
        if call[0] not in LASTING:
            return first_line(self.address, call)
        with self.start() as address:
            return first_line(address, call)

    def contrast(self, option):
        """Whether the option's call succeeds, and whether the reply differs with nonsense in the option's place."""
        spoiled = [NONSENSE if at == option.position else word for at, word in enumerate(option.call)]
        reply, other = self.answer(option.call), self.answer(spoiled)
        differs = reply.lower() != other.lower().replace(NONSENSE.lower(), option.tokens[-1].lower())
        return not reply.startswith("-"), differs and not REFUSAL.match(reply)


def first_line(address, call):
    with closing(Connection(address)) as connection:
        *preparation, last = commands(*DATA.strip().splitlines(), *" ".join(call).split(";"))
        assert all(reply.kind != "-" for reply in connection.ask(preparation))
        # CLIENT REPLY may leave the call without a reply.
        connection.send([last, *commands("CLIENT REPLY ON")] if "REPLY" in call else [last])
        # A replica's connection gets empty lines while it waits.
        return next((line for line in connection.stream if line != b"\n"), b"").decode()


def lacking(server, peer, name, entry):
    """Yields `name` if the server lacks that command of the peer's, and otherwise each option of it that it lacks."""
    if REFUSAL.match(server.answer(shortest_call(name, entry))):
        yield name
        return
    missing = set()
    for option in options(name, entry):
        if option.tokens[:-1] in missing:
            continue
        peer_succeeds, peer_knows = peer.contrast(option)
        assert peer_knows, f"`{' '.join(option.call)}` does not show the option {option.tokens}. Write a call for it"
        succeeds, knows = server.contrast(option)
        if not knows or (peer_succeeds and not succeeds):
            missing.add(option.tokens)
            yield " ".join((name, *option.tokens))
