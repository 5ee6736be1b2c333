#!/usr/bin/env -S python3 -I
"""Takes the place of `nginx` in MCP Gateway Registry's container, and sends nginx's checks to gatepost.

The registry writes nginx's configuration anew at each change of a server. Part of it comes from templates and part from
Python code, and no setting moves only /validate. But the registry then always runs `nginx` by name, to test, start or
reload it. Mounted as /usr/local/bin/nginx, this file is what runs. It writes a copy of the finished configuration in which
the checks go to GATEPOST_ADDRESS, and runs the real nginx on that copy. It changes none of the registry's own files.
"""

from __future__ import annotations

import fcntl
import glob
import os
import re
import sys
import tempfile
from pathlib import Path

MAIN_FILE = "/etc/nginx/nginx.conf"
COPY_NAME = "nginx-with-gatepost.conf"
UPSTREAM = "gatepost-validate"

SITES = re.compile(r"^[ \t]*include\s+(\S*conf\.d/\*\.conf);", re.MULTILINE)
# /validate serves every route. From 1.33, each backend of a virtual server also has a /_vs_auth location.
OPENING = r"^(?P<indent>[ \t]*)location\s+=\s+(?P<name>/validate|/_vs_auth\S*)\s*\{"
LOCATION = re.compile(
    OPENING + r"(?P<body>.*?)^(?P=indent)\}", re.MULTILINE | re.DOTALL
)
INTERNAL = re.compile(r"^[ \t]*internal;", re.MULTILINE)
PROXY_PASS = re.compile(r"^[ \t]*proxy_pass\s[^;]*;", re.MULTILINE)
REPLACED = re.compile(
    r"^[ \t]*(proxy_http_version|proxy_method|proxy_pass_request_body"
    r"|proxy_set_header\s+(Connection|Content-Length))\s[^;]*;",
    re.MULTILINE | re.IGNORECASE,
)


class Unrecognized(Exception):
    """The configuration is not one that can be rewritten with certainty."""


def repoint(location: re.Match[str]) -> str:
    """Rewrites one location, and keeps the number of its lines."""
    name = location["name"]
    body = location["body"]
    if name != "/validate" and not INTERNAL.search(body):
        # The route of a server that happens to have such a name.
        return location[0]
    directives = [
        f"proxy_pass http://{UPSTREAM}/validate;",
        "proxy_http_version 1.1;",
        'proxy_set_header Connection "";',
        # Otherwise nginx announces the client's body without sending it, which spoils the connection for the next check.
        "proxy_pass_request_body off;",
        'proxy_set_header Content-Length "";',
    ]
    if name == "/validate":
        # auth_request reads no body, so it closes the connection after an answer that has one.
        directives.append("proxy_method HEAD;")
    body, count = PROXY_PASS.subn(" ".join(directives), REPLACED.sub("", body))
    if count != 1:
        raise Unrecognized(f"`location = {name}` has {count} proxy_pass lines, not 1")
    indent = location["indent"]
    return f"{indent}location = {name} {{{body}{indent}}}"


def rewrite(main: Path, address: str) -> str:
    """The main file, with the files of conf.d written into it and their checks sent to `address`."""
    text = main.read_text("latin-1")
    include = SITES.search(text)
    if not include:
        raise Unrecognized(f"{main} does not include conf.d/*.conf")
    paths = sorted(glob.glob(str(main.parent / include[1])))
    sites = "\n".join(Path(path).read_text("latin-1") for path in paths)

    names = [location["name"] for location in LOCATION.finditer(sites)]
    if "/validate" not in names:
        raise Unrecognized(f"no file in {include[1]} has a `location = /validate`")
    if len(names) != len(re.findall(OPENING, sites, re.MULTILINE)):
        raise Unrecognized("the end of a location that asks /validate cannot be found")

    # The idle time is below gatepost's limits.idle_seconds (300), so that nginx closes first.
    upstream = (
        f"upstream {UPSTREAM} {{ server {address} max_fails=0; "
        "keepalive 64; keepalive_requests 100000; keepalive_timeout 240s; }\n"
    )
    repointed = LOCATION.sub(repoint, sites)
    return text[: include.start()] + upstream + repointed + "\n" + text[include.end() :]


def write_copy(main: Path, address: str) -> Path:
    # Beside the main file, so that relative paths keep their meaning.
    copy = main.with_name(COPY_NAME)
    folder = os.open(main.parent, os.O_RDONLY)
    try:
        # The registry's start-up and its reloads overlap, and the newer configuration must be written last.
        fcntl.flock(folder, fcntl.LOCK_EX)
        text = rewrite(main, address)
        # Only its owner can read a temporary file, and this one holds the marker secret.
        with tempfile.NamedTemporaryFile(dir=main.parent, delete=False) as file:
            file.write(text.encode("latin-1"))
        os.replace(file.name, copy)
    finally:
        os.close(folder)
    return copy


def real_nginx() -> str:
    for folder in os.get_exec_path():
        path = os.path.join(folder, "nginx")
        if os.access(path, os.X_OK) and not os.path.samefile(path, __file__):
            return path
    raise Unrecognized("there is no other nginx on PATH")


def option(arguments: list[str], name: str) -> str | None:
    return arguments[arguments.index(name) + 1] if name in arguments[:-1] else None


def announce(address: str) -> None:
    print(f"gatepost: nginx sends its checks to {address}", file=sys.stderr)
    followed = os.environ.get("GATEPOST_REGISTRY__RELEASE")
    running = os.environ.get("BUILD_VERSION", "").removeprefix("v").split("-")[0]
    # 1.0.0 is what an image says when its build was told no version.
    is_known = re.fullmatch(r"\d+\.\d+\.\d+", running) and running != "1.0.0"
    if followed and is_known and followed != running:
        print(
            f"gatepost: WARNING: this registry is {running}, but gatepost follows the rules of {followed}. "
            "Run gatepost's deploy/mcp-registry/add again.",
            file=sys.stderr,
        )


def main(arguments: list[str]) -> None:
    nginx = real_nginx()
    signal = option(arguments, "-s")
    reads_no_sites = {"-v", "-V", "-h", "-?"} & set(arguments)
    if not reads_no_sites and signal in (None, "reload"):
        address = os.environ.get("GATEPOST_ADDRESS", "")
        if not re.fullmatch(r"[\w.:/\[\]-]+", address):
            raise Unrecognized("GATEPOST_ADDRESS must be host:port or unix:/path")
        copy = write_copy(Path(option(arguments, "-c") or MAIN_FILE), address)
        if signal is None and not {"-t", "-T"} & set(arguments):
            announce(address)
        # Of two -c options, nginx takes the last.
        arguments = [*arguments, "-c", str(copy)]
    os.execv(nginx, [nginx, *arguments])


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (Unrecognized, OSError) as error:
        sys.exit(
            f"gatepost: nginx was not run, because its checks cannot be sent to gatepost: {error}. "
            "Update gatepost, or take it out of this stack."
        )
