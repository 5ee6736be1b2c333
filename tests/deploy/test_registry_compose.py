"""deploy/mcp-registry's `add` and `remove` on a stack that is not running, with the real Compose."""

import os
import shutil

import compose
import pytest
from native import REPO, output, run

COMMANDS = REPO / "deploy/mcp-registry"
OVERRIDE = "docker-compose.override.yml"
SECRET = "from-dot-env-" + "s" * 32
# An engine that has no containers.
ENGINE = """#!/bin/sh
if [ "$1" = compose ]; then shift && exec docker-compose "$@"; fi
"""


class Checkout:
    def __init__(self, stack):
        self.folder = stack.root / "registry"
        shutil.copytree(REPO / "tests/deploy/stand-in/registry", self.folder)
        (self.folder / "extra_env").mkdir()
        self.override = self.folder / OVERRIDE
        self.dotenv(f"SECRET_KEY={SECRET}", "GITHUB_CLIENT_SECRET=unread")
        tools = stack.folder("bin", {"docker": ENGINE, "podman": ENGINE})
        for tool in tools.iterdir():
            tool.chmod(0o755)
        self.env = {
            "PATH": f"{tools}:{os.environ['PATH']}",
            "HOME": str(stack.root),
            "PYTHONDONTWRITEBYTECODE": "1",
        }

    def write(self, name, *lines):
        with (self.folder / name).open("a") as file:
            file.writelines(f"{line}\n" for line in lines)

    def dotenv(self, *lines):
        self.write(".env", *lines)

    def run(self, name, *flags):
        return output(COMMANDS / name, *flags, cwd=self.folder, env=self.env)

    def refusal(self, name, *flags):
        """Runs a command that must fail, and must leave the override file as it was."""
        before = self.override.read_bytes() if self.override.exists() else None
        done = run(COMMANDS / name, *flags, cwd=self.folder, env=self.env)
        assert done.returncode != 0
        assert "Traceback" not in done.stderr
        assert before == (
            self.override.read_bytes() if self.override.exists() else None
        )
        return done.stderr

    def project(self, base="docker-compose.yml"):
        return compose.config(self.folder, base, OVERRIDE)

    def variables(self, service="gatepost", base="docker-compose.yml"):
        """Those that have a value, since to gatepost an empty one is unset."""
        variables = self.project(base)["services"][service]["environment"]
        return {name: value for name, value in variables.items() if value}

    def mounts(self):
        volumes = self.project()["services"]["gatepost"]["volumes"]
        return {v["target"]: v["source"] for v in volumes if v["type"] == "bind"}


@pytest.fixture
def checkout(stack):
    return Checkout(stack)


def test_gatepost_gets_the_auth_servers_values_of_only_what_it_reads(checkout):
    # The auth server never sees the first, and its `environment` wins over the last.
    checkout.dotenv("JWT_AUDIENCE=not-passed-on")
    checkout.write(
        "extra_env/auth-server.env",
        "JWT_ISSUER=from-extra-env",
        "OTHER_SECRET=unread",
        "SCOPES_CONFIG_PATH=/app/scopes.yml",
        "DOCUMENTDB_HOST=overruled",
    )
    checkout.run("add")
    handed = checkout.variables()
    assert {name: handed[name] for name in handed if "GATEPOST_" not in name} == {
        "AUTH_SERVER_URL": "http://auth-server:8888",
        "DOCUMENTDB_HOST": "mongodb",
        "DOCUMENTDB_USE_TLS": "false",
        "JWT_ISSUER": "from-extra-env",
        "REGISTRY_STATIC_TOKEN_AUTH_ENABLED": "false",
        "SECRET_KEY": SECRET,
        "STORAGE_BACKEND": "mongodb-ce",
    }
    for value in [SECRET, "from-extra-env", "unread"]:
        assert value not in checkout.override.read_text()


def test_later_edits_of_the_env_files_reach_gatepost(checkout):
    checkout.run("add")
    checkout.dotenv("DOCUMENTDB_HOST=moved", "REGISTRY_API_KEYS={}")
    checkout.write("extra_env/auth-server.env", "JWT_ISSUER=new")
    expected = {
        "DOCUMENTDB_HOST": "moved",
        "REGISTRY_API_KEYS": "{}",
        "JWT_ISSUER": "new",
    }
    assert expected.items() <= checkout.variables().items()


def test_gateposts_own_env_file_wins(checkout):
    checkout.write(
        "extra_env/gatepost.env", "DOCUMENTDB_HOST=own", "GATEPOST_WORKERS=3"
    )
    checkout.run("add")
    handed = checkout.variables()
    assert (handed["DOCUMENTDB_HOST"], handed["GATEPOST_WORKERS"]) == ("own", "3")
    assert checkout.variables("auth-server")["DOCUMENTDB_HOST"] == "mongodb"

    checkout.write("extra_env/gatepost.env", "GATEPOST_REGISTRY__SHADOW=true")
    assert "sets GATEPOST_REGISTRY__SHADOW" in checkout.refusal("add")


def test_gatepost_accepts_its_settings_and_listens_where_nginx_asks(stack, checkout):
    checkout.run("add", "--shadow", "--release", "1.30.0")
    project = checkout.project()
    done = stack.check_settings(compose.container(stack, project, "gatepost"))
    assert done.returncode == 0, done.stderr

    address = checkout.variables("registry")["GATEPOST_ADDRESS"]
    assert address == checkout.variables()["GATEPOST_LISTEN"]
    folder = os.path.dirname(address.removeprefix("unix:"))
    registry = compose.container(stack, project, "registry").mounts
    assert (
        registry[folder] == compose.container(stack, project, "gatepost").mounts[folder]
    )
    assert registry["/usr/local/bin/nginx"] == COMMANDS / "nginx_wrapper.py"
    assert "gatepost" not in compose.published(project)


@pytest.mark.parametrize(
    "own",
    [
        b"# Only a comment.\n",
        b"services: {registry: {user: '7'}}",
        b"---\r\nservices:\r\n  registry: {user: '7'}  # caf\xc3\xa9\r\n\r\n",
        b"x-mine: &mine {user: '7'}\nservices: {registry: {<<: *mine, volumes: !reset []}}\n",
    ],
)
def test_the_operators_override_still_applies_and_comes_back_whole(checkout, own):
    checkout.override.write_bytes(own)
    checkout.override.chmod(0o640)
    checkout.run("add")
    first = checkout.override.read_bytes()
    checkout.run("add")
    assert checkout.override.read_bytes() == first
    registry = checkout.project()["services"]["registry"]
    assert registry.get("user") == ("7" if b"user" in own else None)
    assert len(registry["volumes"]) == 2

    checkout.run("remove")
    assert checkout.override.read_bytes() == own
    assert checkout.override.stat().st_mode & 0o777 == 0o640


def test_remove_deletes_a_file_that_add_made(checkout):
    before = set(checkout.folder.rglob("*"))
    checkout.run("add")
    assert set(checkout.folder.rglob("*")) - before == {checkout.override}
    checkout.run("remove")
    assert set(checkout.folder.rglob("*")) == before
    assert "nothing to do" in checkout.run("remove")


def test_a_linked_override_stays_a_link(checkout):
    checkout.write("mine.yml", "services: {}")
    checkout.override.symlink_to("mine.yml")
    checkout.run("add")
    assert checkout.override.is_symlink()
    assert "gatepost" in (checkout.folder / "mine.yml").read_text()


def test_gatepost_follows_the_operators_changes_to_the_auth_server(checkout):
    checkout.write(
        OVERRIDE,
        "networks: {inner: {}}",
        "services:",
        "  gatepost: {mem_limit: 1g}",
        "  auth-server:",
        "    environment: {DOCUMENTDB_HOST: db$$1, SESSION_MAX_AGE_SECONDS: 60}",
        "    networks: {inner: {aliases: [auth]}}",
        "    extra_hosts: ['db:192.0.2.1']",
    )
    checkout.run("add")
    services = checkout.project()["services"]
    for name in ["DOCUMENTDB_HOST", "SESSION_MAX_AGE_SECONDS"]:
        assert checkout.variables()[name] == checkout.variables("auth-server")[name]
    assert services["gatepost"]["networks"] == {"inner": None}
    assert services["gatepost"]["extra_hosts"] == services["auth-server"]["extra_hosts"]
    assert services["gatepost"]["mem_limit"] == str(2**30)
    assert "Delete them" in checkout.refusal("remove")


@pytest.mark.parametrize("command", ["add", "remove"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("  registry:", "  registry:\n    user: mine"),
        lambda text: text + "networks: {mine: {}}\n",
        lambda text: text.partition("\n")[2],
    ],
)
def test_an_edit_in_gateposts_part_is_never_overwritten(checkout, command, edit):
    checkout.run("add")
    checkout.override.write_text(edit(checkout.override.read_text()))
    assert "has been edited" in checkout.refusal(command)


@pytest.mark.parametrize(
    ("file", "line", "complaint"),
    [
        (".env", "STORAGE_BACKEND=file", "no database to read"),
        (OVERRIDE, "services: [", "yaml"),
        (OVERRIDE, "services: {gatepost: {image: mine}}", "already has a service"),
        ("docker-compose.override.yaml", "services: {}", "Rename yours"),
    ],
)
def test_a_stack_that_does_not_fit_is_refused(checkout, file, line, complaint):
    checkout.write(file, line)
    assert complaint in checkout.refusal("add")


def test_the_wrong_folder_and_a_bad_release_are_refused(checkout):
    assert "not a release" in checkout.refusal("add", "--release", "latest")
    (checkout.folder / "docker-compose.yml").unlink()
    assert "the registry's checkout" in checkout.refusal("add")


def test_shadow_is_on_only_while_it_is_asked_for(checkout):
    assert "Shadow mode is on" in checkout.run("add", "--shadow")
    assert checkout.variables()["GATEPOST_REGISTRY__SHADOW"] == "true"
    assert "Shadow mode is off" in checkout.run("add")
    assert checkout.variables()["GATEPOST_REGISTRY__SHADOW"] == "false"


def test_release_is_the_checkouts_tag_and_only_at_that_commit(checkout):
    def git(*arguments):
        author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
        output("git", *author, *arguments, cwd=checkout.folder, env=checkout.env)

    git("init")
    git("commit", "--allow-empty", "--message", "One")
    git("tag", "v1.0.22-p1")
    assert "release 1.0.22, because" in checkout.run("add")
    assert checkout.variables()["GATEPOST_REGISTRY__RELEASE"] == "1.0.22"

    checkout.run("remove")
    git("commit", "--allow-empty", "--message", "Two")
    assert "cannot be told" in checkout.run("add")
    assert "GATEPOST_REGISTRY__RELEASE" not in checkout.variables()


def test_a_given_release_is_kept_while_none_can_be_told(checkout):
    checkout.run("add", "--release", "1.30.0", "--shadow")
    assert "1.30.0, as before" in checkout.run("add")
    assert checkout.variables()["GATEPOST_REGISTRY__RELEASE"] == "1.30.0"


def test_prebuilt_stack_gives_its_own_variables_and_its_images_tag(checkout):
    assert "cannot be told" in checkout.run("add", "--prebuilt")
    checkout.dotenv("REGISTRY_VERSION=1.34.1")
    checkout.run("add", "--prebuilt")
    handed = checkout.variables(base="docker-compose.prebuilt.yml")
    assert handed["GATEPOST_REGISTRY__RELEASE"] == "1.34.1"
    assert handed["DOCUMENTDB_NAMESPACE"] == "prebuilt"


def test_podman_stack_is_read_from_its_own_file(checkout):
    podman = "docker-compose.podman.yml"
    (checkout.folder / "docker-compose.yml").rename(checkout.folder / podman)
    checkout.run("add", "--podman")
    assert checkout.variables(base=podman)["SECRET_KEY"] == SECRET


def test_a_downloaded_ca_file_must_be_copied_out(checkout):
    checkout.dotenv("DOCUMENTDB_USE_TLS=true", "DOCUMENTDB_TLS_CA_FILE=certs/all.pem")
    advice = "cp auth-server:/app/certs/all.pem extra_env/gatepost-ca.pem"
    assert advice in checkout.refusal("add")

    checkout.write("extra_env/gatepost-ca.pem", "A certificate.")
    checkout.run("add")
    source = checkout.mounts()[checkout.variables()["DOCUMENTDB_TLS_CA_FILE"]]
    assert source == str(checkout.folder / "extra_env/gatepost-ca.pem")


@pytest.mark.parametrize(
    "setting",
    [
        "DOCUMENTDB_TLS_CA_FILE=/certs/ca.pem",
        "MONGODB_CONNECTION_STRING=mongodb://db/?tls=true&tlsCAFile=%2Fcerts%2Fca.pem",
    ],
)
def test_a_mounted_ca_file_is_mounted_for_gatepost_without_its_folder(
    checkout, setting
):
    checkout.dotenv("DOCUMENTDB_USE_TLS=true", setting)
    assert "/certs/ca.pem" in checkout.refusal("add")
    checkout.write(OVERRIDE, "services: {auth-server: {volumes: ['./tls:/certs']}}")
    checkout.run("add")
    assert checkout.mounts() == {"/certs/ca.pem": str(checkout.folder / "tls/ca.pem")}
