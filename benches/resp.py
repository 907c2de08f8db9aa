"""Just enough of a Redis client for the commands that `larder bench` does not send."""

import re
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice

from servers import LOOPBACK, TIMEOUT_SECONDS, Server

ERROR = re.compile(rb"^-.*", re.MULTILINE)
PONG = b"+PONG\r\n"


class Refused(Exception):
    """The server answered with an error."""


def encode(*words: str) -> bytes:
    return (f"*{len(words)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in words)).encode("ascii")


def as_array(command: str) -> bytes:
    return encode(*command.split())


def as_line(command: str) -> bytes:
    """The inline form, which is quicker to build but is not what clients send."""
    return command.encode("ascii") + b"\r\n"


def batches(commands: Iterable[str], size: int, encoder: Callable[[str], bytes] = as_array) -> Iterator[bytes]:
    """Groups commands into batches. Each ends in a PING, so that the end of its replies is found without parsing."""
    remaining = iter(commands)
    while batch := list(islice(remaining, size)):
        yield b"".join(map(encoder, [*batch, "PING"]))


def connect(server: Server, port: int | None = None) -> socket.socket:
    connection = socket.create_connection((LOOPBACK, port or server.port), TIMEOUT_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def receive(connection: socket.socket, ending: bytes = PONG) -> bytes:
    replies = b""
    while not replies.endswith(ending):
        if not (more := connection.recv(1 << 16)):
            raise ConnectionError("the server closed the connection")
        replies += more
        if error := ERROR.search(replies):
            raise Refused(error[0].decode().strip())
    return replies


def call(server: Server, *words: str) -> str:
    """Runs one command on a new connection, and returns the last line of its reply."""
    with connect(server) as connection:
        connection.sendall(encode(*words) + encode("PING"))
        return receive(connection).decode().splitlines()[-2]


def run(server: Server, prepared: Sequence[bytes], clients: int = 1) -> float:
    """Sends the batches, with one in flight on each connection, and returns the CPU seconds that the server used."""
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(server)) for _ in range(clients)]
        before = server.cpu_seconds()
        for first in range(0, len(prepared), clients):
            turn = list(zip(connections, prepared[first : first + clients], strict=False))
            for connection, batch in turn:
                connection.sendall(batch)
            for connection, _ in turn:
                receive(connection)
        return server.cpu_seconds() - before
