"""Runs what a container would run, as a process of this machine.

A mount becomes a path in a temporary folder, and `host:port` a Unix socket named after both. So a manifest whose
addresses or paths disagree fails here as it would in a container.
"""

import http.client
import json
import os
import re
import shutil
import socket
import socketserver
import subprocess
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from pathlib import Path

REPO = Path(__file__).resolve().parents[2]
GATEPOST = Path(os.environ["GATEPOST_BINARY"]).resolve()
IMAGE_ENV = dict(
    re.findall(r"^ENV (\w+)=(\S+)$", (REPO / "Dockerfile").read_text(), re.MULTILINE)
)


def run(*command, **options):
    return subprocess.run(
        command, capture_output=True, text=True, timeout=120, check=False, **options
    )


def output(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wait_for(probe, what):
    deadline = time.monotonic() + 90
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def outcome(self):
        return self.status, self.headers["X-Auth-Error"]

    def json(self):
        return json.loads(self.text)


def request(socket_path, path, token=None, headers=None, body=None):
    headers = dict(headers or {})
    if token:
        headers["Authorization"] = f"Bearer {token}"
    with socket.socket(socket.AF_UNIX) as stream:
        stream.settimeout(60)
        stream.connect(str(socket_path))
        connection = http.client.HTTPConnection("site.example.com")
        connection.sock = stream
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read().decode())


def accepts(socket_path):
    with socket.socket(socket.AF_UNIX) as stream:
        return stream.connect_ex(str(socket_path)) == 0


@dataclass
class Container:
    host: str
    env: dict[str, str]
    # From a path in the container to one on this machine.
    mounts: dict[str, Path] = field(default_factory=dict)


class Process:
    def __init__(self, log, command, env):
        self.log = log
        with log.open("w") as file:
            self.child = subprocess.Popen(
                command, env=env, cwd="/", stdout=file, stderr=file
            )

    def wait_for(self, probe, what):
        def probe_while_running():
            assert self.child.poll() is None, self.log.read_text()
            return probe()

        return wait_for(probe_while_running, what)

    def logged(self, pattern):
        return self.wait_for(lambda: re.search(pattern, self.log.read_text()), pattern)

    def stop(self):
        self.child.kill()
        self.child.wait()


class EchoHeaders(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(
            json.dumps(
                {name.lower(): value for name, value in self.headers.items()}
            ).encode()
        )

    def log_message(self, *_):
        pass


class Stack:
    def __init__(self, root, cleanup):
        self.root = root
        self.cleanup = cleanup

    def socket(self, host, port):
        return self.root / f"{host}-{port}.sock"

    def folder(self, name, files):
        folder = self.root / name
        folder.mkdir()
        for file, text in files.items():
            (folder / file).write_text(text)
        return folder

    def spawn(self, name, command, env=None):
        process = Process(self.root / f"{name}.log", command, env)
        self.cleanup.callback(process.stop)
        return process

    def serve(self, server):
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        self.cleanup.enter_context(server)
        self.cleanup.callback(server.shutdown)

    def start_echo(self, host, port):
        self.serve(
            socketserver.UnixStreamServer(str(self.socket(host, port)), EchoHeaders)
        )

    def local_env(self, container):
        return {
            name: self.local_value(container, value)
            for name, value in container.env.items()
        }

    def local_value(self, container, value):
        # A socket has no name to resolve. scripts/check-compose tests that word.
        if address := re.fullmatch(r"(?:([a-z0-9.-]+):)?(\d{4})( resolve)?", value):
            host = container.host if address[1] in (None, "0.0.0.0") else address[1]
            return f"unix:{self.socket(host, address[2])}"
        for target, source in container.mounts.items():
            if path := re.fullmatch(rf"(\w+:/*)??{re.escape(target)}(/.*)", value):
                return f"{path[1] or ''}{source}{path[2]}"
        return value

    def gatepost_env(self, container):
        return self.local_env(
            Container(container.host, IMAGE_ENV | container.env, container.mounts)
        )

    def gatepost(self, container, *arguments):
        """Like `docker exec`: runs a command that must succeed."""
        return output(
            GATEPOST, *arguments, env=self.gatepost_env(container), cwd="/"
        ).strip()

    def check_settings(self, container, *flags):
        """`gatepost check` with the container's own addresses, since it binds none."""
        listeners = {
            name: value
            for name, value in (IMAGE_ENV | container.env).items()
            if name.endswith("_LISTEN")
        }
        env = self.gatepost_env(container) | listeners
        return run(GATEPOST, "check", *flags, env=env, cwd="/")

    def start_gatepost(self, container):
        process = self.spawn(
            f"{container.host}-gatepost",
            [GATEPOST, "serve"],
            self.gatepost_env(container),
        )
        process.logged("listening on")
        return process

    def start_nginx(self, container):
        """Does what the nginx image's entry point does, with /etc/nginx and /tmp moved."""
        prefix = self.folder(f"{container.host}-nginx", {})
        for name in ["conf.d", "server.d", "templates", "tmp"]:
            (prefix / name).mkdir()
        (prefix / "modules").symlink_to(next(Path("/usr").glob("lib*/nginx/modules")))
        for target, source in container.mounts.items():
            if target.startswith("/etc/nginx/") and target != "/etc/nginx/conf.d":
                copy = shutil.copytree if source.is_dir() else shutil.copy
                copy(source, prefix / target.removeprefix("/etc/nginx/"))

        env = self.local_env(container)
        if env.get("NGINX_ENTRYPOINT_LOCAL_RESOLVERS"):
            env["NGINX_LOCAL_RESOLVERS"] = "127.0.0.1"
        defined = " ".join(f"${{{name}}}" for name in env)
        for template in (prefix / "templates").glob("*.template"):
            text = output(
                shutil.which("envsubst"), defined, env=env, input=template.read_text()
            )
            (prefix / "conf.d" / template.stem).write_text(text)
        main = prefix / "nginx.conf"
        main.write_text(main.read_text().replace(" /tmp/", f" {prefix}/tmp/"))

        command = [
            "nginx",
            "-p",
            prefix,
            "-c",
            main,
            "-e",
            "stderr",
            "-g",
            "daemon off; master_process off;",
        ]
        process = self.spawn(f"{container.host}-nginx", command)
        process.wait_for(
            lambda: accepts(env["LISTEN_ADDRESS"].removeprefix("unix:")),
            "nginx to listen",
        )
