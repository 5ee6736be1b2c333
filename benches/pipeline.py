"""Each credential exactly once, which wrk cannot do."""

import socket
from collections.abc import Iterable
from itertools import islice

from .lab import LOOPBACK, Failure, Server
from .load import encode, forward_auth

# How many checks are sent before their answers are read.
DEPTH = 50


def require_allows(server: Server, credentials: Iterable[str]) -> None:
    remaining = iter(credentials)
    with socket.create_connection((LOOPBACK, server.port), timeout=60) as connection:
        while batch := list(islice(remaining, DEPTH)):
            connection.sendall(encode(forward_auth(), batch))
            answers = b""
            while answers.count(b"\r\n\r\n") < len(batch):
                if not (more := connection.recv(1 << 16)):
                    break
                answers += more
            if answers.count(b"HTTP/1.1 200 ") != len(batch):
                raise Failure(
                    f"not every check was answered with 200: {answers[:500]!r}"
                )
