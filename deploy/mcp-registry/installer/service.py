"""Describes gatepost's Compose service, after the pattern of the stack's own auth server.

The description repeats the auth server's expressions, such as `${SECRET_KEY}`, and not their values. So it holds no secret
from .env, and a later edit of .env reaches both services.
"""

from __future__ import annotations

from pathlib import Path, PurePosixPath
from urllib.parse import parse_qsl

from . import (
    BINARY,
    CA_TARGET,
    HOME,
    SOCKET,
    SOCKET_FOLDER,
    VARIABLES,
    WRAPPER,
    WRAPPER_TARGET,
    Failure,
    override,
)
from .stack import Json, Stack

VOLUME = "gatepost-socket"
OWN_ENV_FILE = {
    "path": "${MCP_EXTRA_ENV_DIR:-./extra_env}/gatepost.env",
    "required": False,
}
CA_FILE = Path("extra_env/gatepost-ca.pem")


class Pattern:
    """The stack without gatepost, both as it is written and with its values filled in."""

    def __init__(self, stack: Stack, own_text: str) -> None:
        self.written = stack.services(
            own_text, "--no-interpolate", "--no-path-resolution", "--no-consistency"
        )
        for name in ["registry", "auth-server"]:
            if name not in self.written:
                raise Failure(f"the stack has no service named {name}.")
        if {"image", "build"} & self.written.get("gatepost", {}).keys():
            raise Failure(
                "the stack already has a service named gatepost. Take that out first."
            )

        # Two services that exist only in this question have Compose read the env files for us.
        self.env_files = self.written["auth-server"].get("env_file", [])
        probes = {
            "shared-env-files": {"env_file": self.env_files},
            "own-env-file": {"env_file": [OWN_ENV_FILE]},
        }
        question = override.with_part(own_text, {"services": probes})
        self.resolved = stack.services(question, "--no-consistency")

    def expressions(self, service: str) -> Json:
        variables = self.written[service].get("environment") or {}
        if isinstance(variables, dict):
            return variables
        entries = (entry.partition("=") for entry in variables)
        return {name: value if equals else None for name, equals, value in entries}

    def values(self, service: str) -> Json:
        return self.resolved[service].get("environment") or {}

    def gatepost_value(self, name: str) -> str:
        return (self.values("auth-server") | self.values("own-env-file")).get(
            name
        ) or ""

    def registry_image(self) -> str | None:
        registry = self.resolved["registry"]
        return None if "build" in registry else registry.get("image")


def literal(path: Path) -> str:
    return str(path).replace("$", "$$")


def bind(source: str, target: str) -> Json:
    return {
        "type": "bind",
        "source": source,
        "target": target,
        "read_only": True,
        "bind": {"create_host_path": False},
    }


def variables(pattern: Pattern) -> Json:
    # Compose cannot take part of an env file, but `environment` wins over one. To gatepost, empty is unset.
    chosen: Json = {
        name: ""
        for name in pattern.values("shared-env-files")
        if name not in VARIABLES and not name.startswith("GATEPOST_")
    }
    for name, expression in pattern.expressions("auth-server").items():
        if name in VARIABLES:
            chosen[name] = expression
    # The auth server is not told its own address.
    if not pattern.values("auth-server").get("AUTH_SERVER_URL"):
        is_set = pattern.values("registry").get("AUTH_SERVER_URL")
        expression = pattern.expressions("registry").get("AUTH_SERVER_URL")
        chosen["AUTH_SERVER_URL"] = (is_set and expression) or "http://auth-server:8888"
    chosen["GATEPOST_METRICS_LISTEN"] = "0.0.0.0:9464"
    own = pattern.values("own-env-file")
    return {name: chosen[name] for name in sorted(chosen) if name not in own}


def certificate_paths(pattern: Pattern) -> list[str]:
    """The files in the auth server's container that its connection to the database needs."""
    if url := pattern.gatepost_value("MONGODB_CONNECTION_STRING"):
        options = parse_qsl(url.rpartition("?")[2])
        names = ["tlscafile", "tlscertificatekeyfile"]
        return [value for name, value in options if name.lower() in names]
    if pattern.gatepost_value("DOCUMENTDB_USE_TLS").lower() == "false":
        return []
    path = pattern.gatepost_value("DOCUMENTDB_TLS_CA_FILE")
    return [path] if path else []


def certificate_mounts(pattern: Pattern) -> tuple[list[Json], Json]:
    """The mounts that give gatepost those files, and the variable that then names one."""
    uses_url = bool(pattern.gatepost_value("MONGODB_CONNECTION_STRING"))
    if CA_FILE.is_file() and not uses_url:
        return [bind(f"./{CA_FILE}", CA_TARGET)], {"DOCUMENTDB_TLS_CA_FILE": CA_TARGET}

    mounts = []
    for path in certificate_paths(pattern):
        # A relative path starts at the working folder of the auth server's image.
        inside = PurePosixPath("/app") / path
        if covering(pattern.resolved.get("gatepost", {}), PurePosixPath(path)):
            continue
        if found := covering(pattern.resolved["auth-server"], inside):
            # Only this file, since the folder may hold the auth server's secrets.
            source = Path(found["source"]) / inside.relative_to(found["target"])
            mounts.append(bind(str(source), str(PurePosixPath("/") / path)))
        elif uses_url:
            raise Failure(
                f"MONGODB_CONNECTION_STRING names the file {path}, which the auth server does not mount from this "
                f"machine. Mount it there, or under `gatepost` in {override.FILE}."
            )
        else:
            raise Failure(
                f"gatepost needs its own copy of DOCUMENTDB_TLS_CA_FILE. Make one, and run this again:\n"
                f"  mkdir -p {CA_FILE.parent} && docker compose cp auth-server:{inside} {CA_FILE}"
            )
    return mounts, {}


def covering(service: Json, path: PurePosixPath) -> Json:
    """The bind mount through which a service sees this path, or an empty mapping."""
    mounts = [
        mount
        for mount in service.get("volumes", [])
        if mount["type"] == "bind" and path.is_relative_to(mount["target"])
    ]
    return max(mounts, key=lambda mount: len(mount["target"]), default={})


def describe(pattern: Pattern, release: str | None, shadow: bool) -> Json:
    backend = pattern.gatepost_value("STORAGE_BACKEND")
    if "mongo" not in backend.lower() and backend.lower() != "documentdb":
        raise Failure(
            f"the auth server's STORAGE_BACKEND is {backend!r}, so there is no database to read. "
            "gatepost's docs/deployment.md has the steps for a registry with a scopes file."
        )
    if WRAPPER.stat().st_mode & 0o005 != 0o005:
        raise Failure(
            f"the registry's user must be able to run this file. Run: chmod a+rx {WRAPPER}"
        )

    mounts, ca_variable = certificate_mounts(pattern)
    followed = {"GATEPOST_REGISTRY__RELEASE": release} if release else {}
    settings = {
        # A socket's path stays the same when a container returns at another address.
        "GATEPOST_LISTEN": SOCKET,
        # The registry runs as another user. Only these two containers have the volume.
        "GATEPOST_SOCKET_MODE": "666",
        "GATEPOST_REGISTRY__DATABASE": "true",
        "GATEPOST_REGISTRY__SHADOW": "true" if shadow else "false",
    }
    if taken := sorted(settings.keys() & pattern.values("own-env-file").keys()):
        raise Failure(f"this command sets {taken[0]}. Take it out of gatepost.env.")
    auth_server = pattern.written["auth-server"]
    gatepost = {
        "extends": {
            "file": literal(HOME.parents[1] / "examples/compose/services.yaml"),
            "service": "gatepost",
        },
        "env_file": [*pattern.env_files, OWN_ENV_FILE],
        "environment": variables(pattern) | ca_variable | settings | followed,
        "volumes": [f"{VOLUME}:{SOCKET_FOLDER}", *mounts],
        # Podman drops an image's own health check.
        "healthcheck": {
            "test": ["CMD", BINARY, "health"],
            "interval": "2s",
            "start_period": "30s",
        },
        # gatepost must reach what the auth server reaches, but answer to none of its names.
        "networks": list(auth_server.get("networks") or ["default"]),
    }
    for key in ["dns", "dns_search", "extra_hosts"]:
        if key in auth_server:
            gatepost[key] = auth_server[key]

    registry = {
        "environment": {"GATEPOST_ADDRESS": SOCKET} | followed,
        "volumes": [
            f"{VOLUME}:{SOCKET_FOLDER}:ro",
            bind(literal(WRAPPER), WRAPPER_TARGET),
        ],
        "depends_on": {"gatepost": {"condition": "service_healthy"}},
    }
    memory = {"type": "tmpfs", "device": "tmpfs", "o": "size=1m,mode=1777"}
    return {
        "services": {"gatepost": gatepost, "registry": registry},
        "volumes": {VOLUME: {"driver_opts": memory}},
    }
