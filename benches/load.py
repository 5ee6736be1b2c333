"""Load from wrk, and what it cost the servers."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .lab import LOOPBACK, Failure, Lab, Server, pinned

CONNECTIONS = 32
HOST = "registry.example.com"
API_PATH = "/api/servers/clock"


def forward_auth(path: str = API_PATH) -> str:
    """The head of a check whose allow has no body, like the peers' answers."""
    return (
        f"GET /forward-auth HTTP/1.1\r\nHost: {HOST}\r\nX-Forwarded-Method: GET\r\n"
        f"X-Forwarded-Host: {HOST}\r\nX-Forwarded-Uri: {path}"
    )


VALIDATE = (
    f"GET /validate HTTP/1.1\r\nHost: {HOST}\r\nX-Original-Method: GET\r\n"
    f"X-Original-URL: https://{HOST}{API_PATH}"
)
# What a client sends to a proxy.
CLIENT = f"GET {API_PATH} HTTP/1.1\r\nHost: {HOST}"


def encode(head: str, credentials: list[str]) -> bytes:
    return "".join(f"{head}\r\n{each}\r\n\r\n" for each in credentials).encode()


@dataclass
class Sample:
    cpu_microseconds: float
    per_second: float
    p99_milliseconds: float


class Load:
    """Requests to `front`, one for each credential in turn. The cost is that of `measured`."""

    def __init__(
        self,
        lab: Lab,
        front: Server,
        credentials: list[str],
        head: str = forward_auth(),
        measured: list[Server] | None = None,
    ) -> None:
        self.measured = measured or [front]
        self.answered = 0
        self._credentials = len(credentials)
        self._front, self._cores = front, lab.load_core
        self._requests = lab.folder() / "requests"
        self._requests.write_bytes(encode(head, credentials))

    def megabytes(self) -> float:
        return sum(server.megabytes() for server in self.measured)

    def warm_up(self) -> float:
        """Sends each credential at least once. Gives the CPU µs of a request meanwhile."""
        before = self._cpu_seconds()
        while self.answered < self._credentials:
            self.run(1)
        return (self._cpu_seconds() - before) * 1e6 / self.answered

    def run(self, seconds: int) -> Sample:
        command: list[str | Path] = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s"]
        command += ["--timeout", "10s", "-s", Path(__file__).with_name("load.lua")]
        # Going on from the last run keeps an evicted token from coming round early.
        command += [f"http://{LOOPBACK}:{self._front.port}", "--"]
        command += [self._requests, str(self.answered)]

        before = self._cpu_seconds()
        wrk = subprocess.run(
            pinned(command, self._cores),
            stdout=subprocess.PIPE,
            timeout=seconds + 60,
            check=True,
        )
        spent = self._cpu_seconds() - before

        counts = json.loads(wrk.stdout.splitlines()[-1])
        if counts["not_200"] or counts["lost"] or not counts["requests"]:
            raise Failure(f"not every request was answered with 200: {counts}")
        # Each connection had one more on its way.
        self.answered += counts["requests"] + CONNECTIONS
        return Sample(
            cpu_microseconds=spent * 1e6 / counts["requests"],
            per_second=counts["requests"] * 1e6 / counts["microseconds"],
            p99_milliseconds=counts["p99"] / 1000,
        )

    def _cpu_seconds(self) -> float:
        for server in self.measured:
            server.require_running()
        return sum(server.cpu_seconds() for server in self.measured)
