"""The wrapper that takes the place of `nginx` in the registry's container, with real nginx and gatepost."""

import os
import socket
import socketserver
import threading
from http.server import BaseHTTPRequestHandler

import pytest
from native import REPO, Container, accepts, request, run, wait_for

KEY = "k" * 32
MAIN = """daemon off; user root; pid {root}/nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    include {root}/conf.d/*.conf;
}}
"""
SITE = """upstream old {{ server unix:{old}; }}
server {{
    listen unix:{site};
    # location = /validate {{ is how it's written below.
    location = /validate {{
        internal;
        if ($arg_never) {{
            return 403;
        }}
        proxy_pass http://old/validate;
        proxy_http_version 1.1;
        proxy_pass_request_body on;
        proxy_set_header Connection close;
        proxy_set_header X-Original-URL $scheme://$host$request_uri;
        proxy_set_header X-Original-Method $request_method;
    }}
    location /api/ {{
        auth_request /validate;
        auth_request_set $caller $upstream_http_x_username;
        try_files /absent @caller;
    }}
    location @caller {{ return 200 $caller; }}
    location /oauth2/ {{
        proxy_pass http://old/oauth2/;
    }}
{generated}}}
"""
VIRTUAL = """
    location = /_vs_auth_clock {
        internal;
        proxy_pass http://old/validate;
        proxy_set_header X-Original-URL $scheme://$host/api/clock;
        proxy_set_header X-Original-Method GET;
    }
    location = /virtual { rewrite ^ /_vs_auth_clock last; }
"""
# Routes of registered servers, whose names and addresses anyone who may register one can choose.
LOOKALIKES = """
    location = /_vs_auth_mine {
        proxy_pass http://old/validate;
    }
    location = /forms/validate {
        proxy_pass http://old/validate;
    }
"""


class OldServer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("X-Username", "old-server")
        self.end_headers()

    def log_message(self, *_):
        pass


class CountingRelay(socketserver.ThreadingUnixStreamServer):
    """Passes each connection on to gatepost, and counts them."""

    daemon_threads = True

    def __init__(self, path, target):
        super().__init__(str(path), None)
        self.target = target
        self.connections = 0

    def finish_request(self, client, _):
        def copy(source, sink):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

        self.connections += 1
        with socket.socket(socket.AF_UNIX) as server:
            server.connect(str(self.target))
            back = threading.Thread(target=copy, args=[server, client], daemon=True)
            back.start()
            copy(client, server)
            back.join()


class Registry:
    def __init__(self, stack):
        self.stack = stack
        self.site = stack.socket("registry", 8080)
        self.root = stack.folder("nginx", {})
        (self.root / "conf.d").mkdir()
        (self.root / "nginx.conf").write_text(MAIN.format(root=self.root))
        self.file = self.root / "conf.d/site.conf"
        self.render()

        wrapper = stack.folder("bin", {}) / "nginx"
        wrapper.symlink_to(REPO / "deploy/mcp-registry/nginx_wrapper.py")
        self.env = {
            "PATH": f"{wrapper.parent}:{os.environ['PATH']}",
            "GATEPOST_ADDRESS": f"unix:{stack.socket('relay', 8888)}",
        }
        main = self.root / "nginx.conf"
        self.command = ["nginx", "-e", "stderr", "-p", self.root, "-c", main]

    def render(self, generated=""):
        old = self.stack.socket("old", 8888)
        self.file.write_text(SITE.format(site=self.site, old=old, generated=generated))

    def nginx(self, *arguments):
        return run(*self.command, *arguments, env=self.env)

    def start(self):
        stack = self.stack
        keys = {
            "SECRET_KEY": "s" * 32,
            "REGISTRY_STATIC_TOKEN_AUTH_ENABLED": "true",
            "REGISTRY_API_KEYS": f'{{"ci": {{"key": "{KEY}", "groups": ["ops"]}}}}',
        }
        stack.start_gatepost(Container("gatepost", keys))
        old = str(stack.socket("old", 8888))
        stack.serve(socketserver.UnixStreamServer(old, OldServer))
        self.relay = CountingRelay(
            stack.socket("relay", 8888), stack.socket("gatepost", 8888)
        )
        stack.serve(self.relay)

        process = stack.spawn("nginx", self.command, self.env)
        # Killing the master would leave its worker behind.
        stack.cleanup.callback(process.child.wait)
        stack.cleanup.callback(process.child.terminate)
        process.wait_for(lambda: accepts(self.site), "nginx to listen")
        process.wait_for((self.root / "nginx.pid").exists, "nginx's pid file")
        return process

    def caller(self, path):
        return request(self.site, path, KEY).headers["X-Username"]


@pytest.fixture
def registry(stack):
    return Registry(stack)


def test_only_checks_go_to_gatepost_and_the_registrys_file_stays(registry):
    registry.render(LOOKALIKES)
    rendered = registry.file.read_text()
    registry.start().logged("nginx sends its checks to unix:")
    assert request(registry.site, "/api/servers", KEY).text == "ci"
    assert request(registry.site, "/api/servers", "x" * 32).status == 401
    for path in ["/oauth2/login", "/_vs_auth_mine", "/forms/validate"]:
        assert registry.caller(path) == "old-server"
    assert registry.file.read_text() == rendered
    assert (registry.root / "nginx-with-gatepost.conf").stat().st_mode & 0o077 == 0


def test_a_location_that_is_generated_later_is_repointed_on_reload(registry):
    registry.start()
    registry.render(VIRTUAL)
    assert registry.nginx("-s", "reload").returncode == 0
    assert wait_for(lambda: registry.caller("/virtual"), "the reload") == "ci"


def test_one_connection_serves_allows_refusals_and_requests_with_bodies(registry):
    registry.render(VIRTUAL)
    registry.start()
    for path in ["/api/servers", "/virtual"]:
        for body in [None, "x" * 500, None]:
            assert request(registry.site, path, KEY, body=body).status == 200
            assert request(registry.site, path, body=body).status == 401
    assert registry.relay.connections == 1


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("= /validate", "= /check", "has a `location = /validate`"),
        ("proxy_pass http://old/validate;", "return 200;", "has 0 proxy_pass lines"),
        ("\n    }\n", "\n  }\n", "has a `location = /validate`"),
        (
            "/api/clock;\n        proxy_set_header X-Original-Method GET;\n    }",
            "/; }",
            "cannot be found",
        ),
    ],
)
def test_nginx_is_not_run_on_a_configuration_that_cannot_be_repointed(
    registry, old, new, complaint
):
    registry.render(VIRTUAL)
    assert registry.nginx("-t").returncode == 0
    registry.file.write_text(registry.file.read_text().replace(old, new))
    done = registry.nginx("-t")
    assert done.returncode == 1
    assert complaint in done.stderr


def test_nginx_still_reports_the_registrys_own_mistakes(registry):
    registry.render("    no_such_directive;\n")
    done = registry.nginx("-t")
    assert done.returncode == 1
    assert 'unknown directive "no_such_directive"' in done.stderr


def test_nginx_can_be_stopped_whatever_the_configuration(registry):
    process = registry.start()
    registry.file.write_text("")
    assert registry.nginx("-s", "stop").returncode == 0
    assert process.child.wait(60) == 0


def test_a_missing_address_is_named(registry):
    del registry.env["GATEPOST_ADDRESS"]
    done = registry.nginx("-t")
    assert done.returncode == 1
    assert "GATEPOST_ADDRESS must be" in done.stderr


@pytest.mark.parametrize(
    ("running", "warns"), [("1.34.0", True), ("1.33.0", False), ("1.0.0", False)]
)
def test_an_upgraded_registry_says_that_gatepost_is_behind(registry, running, warns):
    registry.env |= {"GATEPOST_REGISTRY__RELEASE": "1.33.0", "BUILD_VERSION": running}
    assert ("WARNING" in registry.start().log.read_text()) == warns
