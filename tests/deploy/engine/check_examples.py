"""The example stack and the two overrides of examples/compose, on a real engine."""

import json
import re
import shutil
import time

from engine import command, get, inspect
from native import REPO, wait_for

SECRET = "s" * 32
KEY = "k" * 32


def up(example):
    """Runs ./up, and returns the key that it prints."""
    return re.search(r"Bearer (\w+)", example.run("./up"))[1]


def assert_nginx_follows_gatepost(stack, nginx, ask):
    [container] = stack.containers(nginx)
    started = inspect(container)["State"]["StartedAt"]
    stack.move("gatepost")
    wait_for(lambda: ask().status == 200, "nginx to find gatepost's new address")
    assert inspect(container)["State"]["StartedAt"] == started


def test_example_answers_as_up_says(checkout, project):
    key = up(project(checkout / "examples/compose"))
    assert get("/api/servers").outcome == (401, "auth.missing_credentials")
    assert get("/api/servers", key).text.startswith("user: demo\n")
    assert get("/api/admin/users", key).outcome == (403, "auth.forbidden")


def test_example_follows_gatepost_to_another_address(checkout, project):
    example = project(checkout / "examples/compose")
    key = up(example)
    assert get("/api/servers", key).status == 200
    assert_nginx_follows_gatepost(example, "nginx", lambda: get("/api/servers", key))


def test_without_resolve_nginx_loses_gatepost_until_it_is_restarted(checkout, project):
    folder = checkout / "examples/compose"
    nginx = {"environment": {"GATEPOST_ADDRESS": "gatepost:8888"}}
    (folder / "compose.override.yaml").write_text(
        json.dumps({"services": {"nginx": nginx}})
    )
    example = project(folder)
    key = up(example)
    example.move("gatepost")
    example.compose("up", "--wait", "--no-recreate", "gatepost")
    # Longer than nginx keeps an address that it resolves.
    time.sleep(3)
    assert get("/api/servers", key).status == 503
    example.compose("restart", "nginx")
    wait_for(lambda: get("/api/servers", key).status == 200, "the restarted nginx")


def test_two_replicas_share_postgresql_and_one_is_enough(checkout, project):
    example = project(
        checkout / "examples/compose", COMPOSE_FILE="compose.yaml:postgres.yaml"
    )
    key = up(example)
    first, _ = example.containers("gatepost")
    mint = ["gatepost", "token", "alice", "--group", "mcp-registry-admin"]
    admin = command("docker", "exec", first, *mint)
    wait_for(lambda: get("/v1/users/alice/logout", admin, "{}").status == 204, "logout")

    command("docker", "stop", first)
    wait_for(lambda: get("/api/servers", admin).status == 401, "the other replica")
    # A check that is waiting for the stopped replica when nginx drops its address is not tried again.
    wait_for(
        lambda: all(get("/api/servers", key).status == 200 for _ in range(20)),
        "every check to reach that replica",
    )


def test_podium_override_guards_podium_and_follows_gatepost(checkout, project):
    folder = checkout.with_name("podium")
    folder.mkdir()
    echo = "server { listen 8080; return 200 $http_x_podium_proxy_secret; }"
    (folder / "echo.template").write_text(echo)
    podium = {
        "image": "nginx:1.28-alpine",
        "volumes": ["./echo.template:/etc/nginx/templates/default.conf.template"],
    }
    (folder / "docker-compose.yml").write_text(
        json.dumps({"services": {"podium": podium}})
    )
    stack = project(
        folder,
        COMPOSE_FILE="docker-compose.yml:../gatepost/examples/compose/podium.override.yaml",
        PODIUM_TRUSTED_PROXY_SECRET=SECRET,
        PODIUM_OAUTH_ISSUER="https://podium:1",
        PODIUM_OAUTH_AUDIENCE="podium",
        GATEPOST_ROUTES='[{"path": "/v1/catalog", "access": "optional"}]',
    )
    stack.compose("up", "--wait")
    assert get("/v1/other").outcome == (401, "auth.missing_credentials")
    assert get("/v1/catalog").text == SECRET
    assert_nginx_follows_gatepost(stack, "gatepost-nginx", lambda: get("/v1/catalog"))


def test_scopes_file_override_repoints_the_registry(checkout, project):
    folder = checkout.with_name("registry")
    shutil.copytree(REPO / "tests/deploy/stand-in/registry", folder)
    (folder / "auth_server").mkdir()
    (folder / "auth_server/scopes.yml").write_text("group_mappings: {}")
    (folder / ".env").write_text(
        f"SECRET_KEY={SECRET}\nREGISTRY_STATIC_TOKEN_AUTH_ENABLED=true\n"
        f"REGISTRY_API_KEYS='{json.dumps({'ci': {'key': KEY, 'groups': ['ops']}})}'\n"
    )
    stack = project(
        folder,
        COMPOSE_FILE="docker-compose.yml:../gatepost/examples/compose/mcp-registry.override.yaml",
    )
    stack.run("../gatepost/examples/compose/repoint-registry")
    stack.compose("up", "--detach", "--build")
    wait_for(lambda: get("/api/servers").status == 401, "the registry")
    assert get("/api/servers", KEY).text == "ci"
