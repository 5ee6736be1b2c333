import json
import os
import shlex
import shutil

import compose
import pytest
from native import REPO, output, request

# Stands in for the engine, which `up` only starts and asks for the published port.
DOCKER = """#!/bin/sh
echo "$*" >>"$0.calls"
if [ "$2" = port ]; then echo 127.0.0.1:8080; fi
"""


@pytest.fixture
def folder(stack):
    """A copy of the example, without a .env of the developer's."""
    for part in ["examples/compose", "deploy/nginx"]:
        shutil.copytree(
            REPO / part, stack.root / part, ignore=shutil.ignore_patterns(".env")
        )
    (stack.folder("bin", {"docker": DOCKER}) / "docker").chmod(0o755)
    return stack.root / "examples/compose"


def up(folder):
    """Runs ./up, and returns the curl commands that it prints."""
    printed = output(
        folder / "up", env={"PATH": f"{folder.parents[1]}/bin:{os.environ['PATH']}"}
    )
    return [
        shlex.split(line) for line in printed.splitlines() if line.startswith("curl ")
    ]


class Example:
    def __init__(self, stack, folder):
        self.stack = stack
        self.curls = up(folder)
        project = compose.config(folder)
        self.gatepost = compose.container(stack, project, "gatepost")
        stack.gatepost(self.gatepost, "check", "--strict")
        self.process = stack.start_gatepost(self.gatepost)
        self.process.wait_for(
            lambda: request(stack.socket("gatepost", 8888), "/ready").status == 200,
            "readiness",
        )
        stack.start_nginx(compose.container(stack, project, "upstream"))
        stack.start_nginx(compose.container(stack, project, "nginx"))
        self.site = stack.socket(
            "nginx", project["services"]["nginx"]["ports"][0]["target"]
        )
        self.key = json.loads(self.gatepost.env["REGISTRY_API_KEYS"])["demo"]["key"]

    def curl(self, words):
        headers = dict([words[2].split(": ")]) if words[1] == "-H" else {}
        return request(
            self.site, words[-1].removeprefix("http://127.0.0.1:8080"), headers=headers
        )

    def token(self, group):
        return self.stack.gatepost(self.gatepost, "token", "alice", "--group", group)


@pytest.fixture
def example(stack, folder):
    return Example(stack, folder)


def test_up_writes_private_secrets_once(stack, folder):
    up(folder)
    first = (folder / ".env").read_text()
    up(folder)
    assert (folder / ".env").read_text() == first
    assert (folder / ".env").stat().st_mode & 0o777 == 0o600
    assert (
        (stack.root / "bin/docker.calls")
        .read_text()
        .startswith("compose up --build --wait\n")
    )

    (folder / ".env").unlink()
    up(folder)
    assert not set(first.splitlines()) & set((folder / ".env").read_text().splitlines())


def test_no_secret_has_a_default(folder):
    done = compose.try_config(folder)
    assert done.returncode != 0
    assert "run ./up" in done.stderr


def test_only_nginx_reaches_the_upstream_and_gatepost(folder):
    up(folder)
    project = compose.config(folder)
    assert compose.published(project) == {"nginx"}
    assert compose.neighbours(project, "upstream") == {"nginx"}
    assert compose.neighbours(project, "gatepost") == {"nginx"}
    assert project["networks"]["backend"]["internal"]


def test_every_service_is_confined(folder):
    up(folder)
    for service in compose.config(folder, "compose.yaml", "postgres.yaml")[
        "services"
    ].values():
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])


def test_printed_commands_do_what_up_says(example):
    anonymous, allowed, unscoped = map(example.curl, example.curls)
    assert anonymous.outcome == (401, "auth.missing_credentials")
    assert allowed.outcome == (200, None)
    assert (
        allowed.text
        == "user: demo\nmethod: network-trusted\ngroups: readers\nscopes: clock-read\n"
    )
    assert unscoped.outcome == (403, "auth.forbidden")
    assert request(
        example.site, "/api/admin/users", example.token("admins")
    ).outcome == (200, None)


def test_image_health_check_passes(stack, example):
    stack.gatepost(example.gatepost, "health")
    assert request(stack.socket("gatepost", 8888), "/health").status == 200


def test_upstream_never_sees_a_clients_identity(example):
    forged = {"X-Username": "root", "X-Groups": "admins"}
    assert (
        "user: demo\n"
        in request(example.site, "/api/servers", example.key, forged).text
    )
    assert (
        request(example.site, "/", headers=forged).text
        == "user: \nmethod: \ngroups: \nscopes: \n"
    )


def test_only_granted_tools_can_be_called(example):
    def call(tool):
        body = json.dumps(
            {
                "jsonrpc": "2.0",
                "id": 1,
                "method": "tools/call",
                "params": {"name": tool},
            }
        )
        return request(example.site, "/clock/mcp", example.token("readers"), body=body)

    assert call("now").outcome == (200, None)
    assert call("set").outcome == (403, "auth.forbidden")


def test_edited_scopes_apply_without_a_restart(example, folder):
    scopes = folder / "settings/scopes.yml"
    edited = scopes.with_suffix(".new")
    edited.write_text(
        scopes.read_text().replace("[clock-read]", "[mcp-registry-admin]")
    )
    edited.replace(scopes)
    example.process.logged("reloaded")
    assert request(example.site, "/api/admin/users", example.key).outcome == (200, None)


def test_stopped_gatepost_lets_nothing_through(example):
    example.process.stop()
    assert request(example.site, "/api/servers", example.key).outcome == (
        503,
        "auth.gatepost_unavailable",
    )


def test_gatepost_makes_its_database_on_the_volume(example):
    assert (example.gatepost.mounts["/data"] / "gatepost.db").is_file()


def test_an_admin_provisions_and_logs_out_through_nginx(example):
    site, admin = example.site, example.token("mcp-registry-admin")
    tokens = "/v1/system/scim/tokens"
    assert request(site, tokens, example.key, body="{}").status == 403
    scim = request(site, tokens, admin, body="{}").json()["bearer_token"]
    assert request(site, "/scim/v2/Users", scim).json()["totalResults"] == 0

    assert request(site, "/api/servers", admin).outcome == (200, None)
    assert request(site, "/v1/users/alice/logout", admin, body="{}").status == 204
    assert request(site, "/api/servers", admin).outcome == (401, "auth.revoked")


def test_several_replicas_need_postgresql(folder):
    up(folder)
    (folder / "three.yaml").write_text("services: {gatepost: {deploy: {replicas: 3}}}")
    refused = compose.try_config(folder, "compose.yaml", "three.yaml")
    assert refused.returncode != 0
    assert "container_name" in refused.stderr
    project = compose.config(folder, "compose.yaml", "postgres.yaml", "three.yaml")
    assert project["services"]["gatepost"]["deploy"]["replicas"] == 3


def test_only_gatepost_reaches_postgresql_and_has_its_password(stack, folder):
    up(folder)
    project = compose.config(folder, "compose.yaml", "postgres.yaml")
    assert compose.published(project) == {"nginx"}
    assert compose.neighbours(project, "postgres") == {"gatepost"}

    gatepost = compose.container(stack, project, "gatepost")
    url = "postgres://{POSTGRES_USER}:{POSTGRES_PASSWORD}@postgres/{POSTGRES_USER}"
    assert gatepost.env["GATEPOST_DIRECTORY__URL"] == url.format(
        **project["services"]["postgres"]["environment"]
    )
    assert "/data" not in gatepost.mounts
    done = stack.check_settings(gatepost, "--strict")
    assert done.returncode == 0, done.stderr
