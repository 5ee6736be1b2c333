"""deploy/mcp-registry's `add` and `remove`, on a running stand-in for the registry's stack."""

import json
import re
import shutil
from pathlib import Path

import pytest
from engine import command, get, inspect
from native import REPO, wait_for

KEY = "k" * 32
ADD = "../gatepost/deploy/mcp-registry/add"
REMOVE = "../gatepost/deploy/mcp-registry/remove"
OWN_OVERRIDE = "# Mine.\nservices:\n  registry:\n    environment: {MINE: kept}"


@pytest.fixture
def registry(checkout, project):
    folder = checkout.with_name("registry")
    shutil.copytree(REPO / "tests/deploy/stand-in/registry", folder)
    (folder / "docker-compose.override.yml").write_text(OWN_OVERRIDE)
    variables = {
        "SECRET_KEY": "s" * 32,
        "AUTH_SERVER_NGINX_MARKER_SECRET": "m" * 32,
        "REGISTRY_STATIC_TOKEN_AUTH_ENABLED": "true",
        "REGISTRY_API_KEYS": json.dumps({"ci": {"key": KEY, "groups": ["ops"]}}),
        "NGINX_ENABLE_IPV6": "true",
        "BUILD_VERSION": "1.33.0",
        "COMPOSE_PROFILES": "database",
        "MONGODB_PREFIX": Path(shutil.which("mongod")).parents[1],
    }
    dotenv = "".join(f"{name}='{value}'\n" for name, value in variables.items())
    (folder / ".env").write_text(dotenv)
    stack = project(folder)
    stack.run("./build_and_run.sh")
    wait_until_checked_by("old-server")
    return stack


def wait_until_checked_by(caller, path="/api/servers"):
    """gatepost knows the key as `ci`, and the stand-in auth server calls everyone `old-server`."""
    wait_for(lambda: get(path, KEY).text == caller, f"the answer {caller}")


def override_text(registry):
    return (registry.folder / "docker-compose.override.yml").read_text()


def in_registry(registry, *words):
    return registry.compose("exec", "-T", "registry", *words)


def test_add_survives_a_rebuild_and_remove_leaves_nothing(registry):
    others = registry.containers("auth-server") + registry.containers("mongodb")
    assert "release 1.33.0, because the running registry" in registry.run(ADD)
    wait_until_checked_by("ci")
    assert get("/api/servers").status == 401
    assert "[::]:8080" in in_registry(registry, "nginx", "-T")
    assert in_registry(registry, "printenv", "MINE") == "kept"
    assert others == registry.containers("auth-server") + registry.containers("mongodb")

    added = override_text(registry), command("docker", "ps", "--all", "--quiet")
    registry.run(ADD)
    assert added == (
        override_text(registry),
        command("docker", "ps", "--all", "--quiet"),
    )

    registry.run("./build_and_run.sh")
    wait_until_checked_by("ci")

    registry.run(REMOVE)
    wait_until_checked_by("old-server")
    assert override_text(registry) == OWN_OVERRIDE
    assert "gatepost" not in command("docker", "ps", "--all", "--format", "{{.Names}}")
    assert "gatepost" not in command("docker", "volume", "ls")


def test_nginx_follows_gatepost_and_repoints_what_is_generated_later(registry):
    registry.run(ADD)
    [nginx] = registry.containers("registry")
    started = inspect(nginx)["State"]["StartedAt"]
    registry.move("gatepost")
    wait_until_checked_by("ci")
    # This leaves the old socket's file behind.
    registry.compose("kill", "gatepost")
    assert get("/api/servers", KEY).status == 500
    registry.compose("up", "--no-deps", "--force-recreate", "--wait", "gatepost")
    wait_until_checked_by("ci")

    in_registry(
        registry, "sh", "-c", "/app/render clock && nginx -t && nginx -s reload"
    )
    wait_for(lambda: get("/virtual/clock").status == 401, "the new location")
    assert get("/virtual/clock", KEY).headers["X-Username"] == "ci"
    assert inspect(nginx)["State"]["StartedAt"] == started


def test_leaving_shadow_mode_replaces_only_gatepost(registry):
    registry.run(ADD, "--shadow")
    assert get("/api/servers", KEY).text == "old-server"
    wait_for(lambda: "/api/servers" in registry.compose("logs", "gatepost"), "its log")
    [report] = re.findall(r"docker .*shadow report", (REPO / "README.md").read_text())
    done = registry.try_run("sh", "-c", report)
    assert done.returncode == 1
    assert re.search(r"auth_server +old-server", done.stdout), done.stdout + done.stderr

    nginx = registry.containers("registry")
    registry.run(ADD)
    wait_until_checked_by("ci")
    assert registry.containers("registry") == nginx


def test_settings_that_gatepost_refuses_touch_no_container(registry):
    (registry.folder / "extra_env").mkdir()
    (registry.folder / "extra_env/gatepost.env").write_text("DOCUMENTDB_PORT=none\n")
    before = command("docker", "ps", "--all", "--quiet")
    done = registry.try_run(ADD)
    assert done.returncode == 1
    assert "DOCUMENTDB_PORT" in done.stdout + done.stderr
    assert override_text(registry) == OWN_OVERRIDE
    assert command("docker", "ps", "--all", "--quiet") == before


def test_another_home_is_refused_as_it_would_change_the_registrys_mounts(
    registry, tmp_path
):
    with (registry.folder / "docker-compose.override.yml").open("a") as file:
        file.write("\n    volumes: ['${HOME}/certificates:/certificates']\n")
    registry.variables["HOME"] = str(tmp_path / "operator")
    registry.compose("up", "--detach")

    for script in [ADD, REMOVE]:
        before = override_text(registry), registry.containers("registry")
        done = registry.try_run("env", f"HOME={tmp_path}/root", script)
        assert done.returncode == 1
        assert "the HOME that build_and_run.sh had" in done.stderr
        assert before == (override_text(registry), registry.containers("registry"))
        registry.run(script)


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        (
            "start",
            "\nnginx\n",
            "\n/usr/sbin/nginx\n",
            "in a way that gatepost does not",
        ),
        (
            "render",
            "sed '/GEN",
            "sed 's| /validate| /check|; /GEN",
            "`location = /validate`",
        ),
    ],
)
def test_a_registry_that_cannot_be_repointed_is_put_back(
    registry, file, old, new, complaint
):
    script = registry.folder / file
    script.write_text(script.read_text().replace(old, new))
    registry.run("./build_and_run.sh")
    done = registry.try_run(ADD)
    assert done.returncode == 1
    assert complaint in done.stdout + done.stderr
    assert override_text(registry) == OWN_OVERRIDE
    wait_until_checked_by("old-server")
    assert "gatepost" not in command("docker", "ps", "--all", "--format", "{{.Names}}")
