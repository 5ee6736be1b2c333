"""The view of a registry's database with 10,000 scopes and 50,000 sessions, on a real MongoDB."""

import random
import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from typing import Any

from itsdangerous import URLSafeTimedSerializer
from pymongo import MongoClient

from . import pipeline
from .credentials import subject, username
from .directory import when_ready
from .lab import LOOPBACK, START_SECONDS, Failure, Lab, Server, progress
from .load import forward_auth

SCOPES = 10_000
SESSIONS = 50_000
GROUPS_OF_A_USER = 3
# How many edits, and how many logouts, are timed.
CHANGES = 20
# gatepost reads each collection afresh once a minute, and its memory peaks then.
REREAD_SECONDS = 65
TOPOLOGIES = ["replica set", "standalone"]

Document = dict[str, Any]


def study(lab: Lab) -> dict[str, float]:
    figures = {}
    for topology in TOPOLOGIES:
        progress(f"filling a {topology} MongoDB")
        for name, value in Registry(lab, topology).measure().items():
            figures[f"registry, {topology}: {name}"] = value
    return figures


class Registry:
    """A filled database, and gatepost on it."""

    def __init__(self, lab: Lab, topology: str) -> None:
        self._mongod, self._mongo = start_mongod(lab, topology)
        self._scopes = self._mongo.mcp_registry.mcp_scopes_default
        self._sessions = self._mongo.mcp_registry.oauth_sessions_default
        self._scopes.insert_many(map(scope_row, range(SCOPES)))
        self._scopes.create_index("group_mappings")
        rows = [session_row(number) for number in range(SESSIONS)]
        self._sessions.insert_many(rows)
        self._sessions.create_index("session_id", unique=True)

        signer = URLSafeTimedSerializer(lab.credentials.secret_key)
        self._cookies = [
            f"Cookie: mcp_gateway_session={signer.dumps(row['session_id'])}"
            for row in rows
        ]
        self._started = time.monotonic()
        self._gatepost = start_gatepost(lab, self._mongod.port)
        when_ready(self._gatepost)

    def measure(self) -> dict[str, float]:
        figures = {"start-up, s": time.monotonic() - self._started}
        self._check_every_session()
        figures["queries for 50,000 checks"] = self._queries_of_checks()
        figures["slowest edit, s"] = max(map(self._edit_delay, range(CHANGES)))
        # An edit empties the cache of callers, which must be full at the peak.
        self._check_every_session()
        figures["idle CPU, % of a core"] = 100 * self._idle_cpu_share()
        figures["slowest logout, s"] = max(map(self._logout_delay, range(CHANGES)))
        figures["peak memory, MB"] = self._gatepost.peak_megabytes()
        self._gatepost.stop()
        self._mongo.close()
        self._mongod.stop()
        return figures

    def _check_every_session(self) -> None:
        pipeline.require_allows(self._gatepost, self._cookies)

    def _queries_of_checks(self) -> int:
        """The queries that name a session, by the database's own record. Polls name none."""
        database = self._mongo.mcp_registry
        naming_a_session = {"command.filter.session_id": {"$exists": True}}
        database.command("profile", 1, filter=naming_a_session)
        self._check_every_session()
        queries = database.system.profile.count_documents({})

        # The record must show a query that does happen.
        self._sessions.find_one({"session_id": "none"})
        database.command("profile", 0, filter="unset")
        if database.system.profile.count_documents({}) != queries + 1:
            raise Failure("MongoDB's profiler does not record queries for sessions")
        return queries

    def _idle_cpu_share(self) -> float:
        before = self._gatepost.cpu_seconds()
        time.sleep(REREAD_SECONDS)
        return (self._gatepost.cpu_seconds() - before) / REREAD_SECONDS

    def _edit_delay(self, user: int) -> float:
        """Unmaps the first of the user's groups."""
        scope = scope_name(group_numbers(user)[0])
        return self._delay(
            user,
            lambda: self._scopes.update_one(
                {"_id": scope}, {"$set": {"group_mappings": []}}
            ),
            lambda status, scopes: status == 200 and scope not in scopes,
        )

    def _logout_delay(self, user: int) -> float:
        return self._delay(
            user,
            lambda: self._sessions.delete_one({"username": username(user)}),
            lambda status, _: status == 401,
        )

    def _delay(
        self,
        user: int,
        change: Callable[[], object],
        shows: Callable[[int, list[str]], bool],
    ) -> float:
        """The time from the database's answer to `change` until a check shows it."""
        connection = HTTPConnection(LOOPBACK, self._gatepost.port, timeout=60)
        lines = [*forward_auth().splitlines()[1:], self._cookies[user]]
        headers = dict(line.split(": ", 1) for line in lines)

        def is_shown() -> bool:
            connection.request("GET", "/forward-auth", headers=headers)
            answer = connection.getresponse()
            answer.read()
            return shows(answer.status, answer.getheader("X-Scopes", "").split())

        if is_shown():
            raise Failure("a change shows before it is made")
        # So that changes fall anywhere between two polls.
        time.sleep(random.random() / 2)
        change()
        changed = time.monotonic()
        while not is_shown():
            if time.monotonic() > changed + START_SECONDS:
                raise Failure("a change in the database never reached gatepost")
            time.sleep(0.005)
        return time.monotonic() - changed


def start_mongod(lab: Lab, topology: str) -> tuple[Server, MongoClient[Document]]:
    folder, port = lab.folder(), lab.port()
    command = ["mongod", f"--bind_ip={LOOPBACK}", f"--port={port}", "--dbpath=."]
    command += ["--nounixsocket", "--quiet", "--wiredTigerCacheSizeGB=0.5"]
    if topology == "replica set":
        command.append("--replSet=rs0")
    server = lab.start(command, folder, port, lab.load_core)
    client: MongoClient[Document] = MongoClient(LOOPBACK, port, directConnection=True)
    if topology == "replica set":
        members = [{"_id": 0, "host": f"{LOOPBACK}:{port}"}]
        client.admin.command("replSetInitiate", {"_id": "rs0", "members": members})
    deadline = time.monotonic() + START_SECONDS
    while not client.admin.command("hello")["isWritablePrimary"]:
        if time.monotonic() > deadline:
            raise Failure("MongoDB takes no writes")
        time.sleep(0.1)
    return server, client


def start_gatepost(lab: Lab, database_port: int) -> Server:
    folder, port = lab.folder(), lab.port()
    variables = {
        "SECRET_KEY": lab.credentials.secret_key,
        "STORAGE_BACKEND": "mongodb-ce",
        "DOCUMENTDB_HOST": LOOPBACK,
        "DOCUMENTDB_PORT": database_port,
        "DOCUMENTDB_USE_TLS": "false",
    }
    lines = (f"{name}={value}\n" for name, value in variables.items())
    (folder / "registry.env").write_text("".join(lines))
    command = [str(lab.binary), "serve", "--env-file=registry.env"]
    command.append(f"--listen={LOOPBACK}:{port}")
    return lab.start(command, folder, port, lab.server_core)


def scope_name(number: int) -> str:
    return f"team-{number:05}/execute"


def group_name(number: int) -> str:
    return f"idp-team-{number:05}"


def group_numbers(user: int) -> list[int]:
    first = user * GROUPS_OF_A_USER
    return [number % SCOPES for number in range(first, first + GROUPS_OF_A_USER)]


def scope_row(number: int) -> Document:
    rules = [
        {
            "server": f"server-{(number + offset) % 1000:03}",
            "methods": ["initialize", "ping", "tools/list", "tools/call"],
            "tools": [f"tool_{tool}" for tool in range(5)],
        }
        for offset in range(3)
    ]
    return {
        "_id": scope_name(number),
        "group_mappings": [group_name(number)],
        "server_access": rules,
        "ui_permissions": {"list_service": ["all"]},
    }


def session_row(user: int) -> Document:
    return {
        "session_id": secrets.token_hex(32),
        "username": username(user),
        "email": f"{username(user)}@example.com",
        "groups": [group_name(number) for number in group_numbers(user)],
        "provider": "keycloak",
        "auth_method": "oauth2",
        "subject": subject(user),
        "expires_at": datetime.now(UTC) + timedelta(hours=8),
        "id_token_encrypted": secrets.token_bytes(1200),
    }
