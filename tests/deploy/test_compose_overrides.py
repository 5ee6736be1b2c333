"""The overrides, on stand-in stacks that have only the services and files that an override touches."""

import re
from pathlib import Path

import compose
import pytest
from native import REPO, output, request, run

EXAMPLE = REPO / "examples/compose"
PROXY_SECRET = "p" * 32
TEMPLATES = ["nginx_rev_proxy_http_only.conf", "nginx_rev_proxy_http_and_https.conf"]


def existing_stack(stack, services, env):
    """A stack's folder, beside a checkout of gatepost."""
    (stack.root / "gatepost").symlink_to(REPO)
    dotenv = "".join(f"{name}={value}\n" for name, value in env.items())
    return stack.folder(
        "existing", {"docker-compose.yml": f"services: {services}", ".env": dotenv}
    )


def podium_stack(stack, secret):
    env = {
        "PODIUM_TRUSTED_PROXY_SECRET": secret,
        "PODIUM_OAUTH_ISSUER": "https://idp.example.com",
        "PODIUM_OAUTH_AUDIENCE": "podium",
        "PODIUM_IDP_GROUP_MAPPING": "00g9=finance",
    }
    return existing_stack(stack, "{podium: {image: podium, ports: ['8080:8080']}}", env)


def test_podium_gets_the_identity_and_secret_through_nginx_alone(stack, provider):
    project = compose.config(
        podium_stack(stack, PROXY_SECRET),
        "docker-compose.yml",
        EXAMPLE / "podium.override.yaml",
    )
    assert compose.published(project) == {"gatepost-nginx"}
    assert Path(project["services"]["gatepost"]["build"]["context"]).resolve() == REPO
    podium = project["services"]["podium"]["environment"]
    gatepost = compose.container(stack, project, "gatepost")
    stack.gatepost(gatepost, "check", "--strict")
    gatepost.env |= provider.env("podium")
    stack.start_gatepost(gatepost)
    stack.start_echo("podium", podium["PODIUM_BIND"].removeprefix("0.0.0.0:"))
    stack.start_nginx(compose.container(stack, project, "gatepost-nginx"))

    def ask(audience):
        token = provider.token(
            iss="https://idp.example.com", aud=audience, sub="alice", groups=["00g9"]
        )
        return request(
            stack.socket("gatepost-nginx", 8080),
            "/v1/catalog",
            token,
            {"X-Podium-User-Sub": "root"},
        )

    assert ask("another").outcome == (401, "auth.untrusted_token")
    seen = ask("podium").json()
    assert (seen["x-podium-user-sub"], seen["x-podium-user-groups"]) == (
        "alice",
        "finance",
    )
    assert (
        seen["x-podium-proxy-secret"]
        == podium["PODIUM_TRUSTED_PROXY_SECRET"]
        == PROXY_SECRET
    )


def test_podium_override_needs_a_proxy_secret(stack):
    done = compose.try_config(
        podium_stack(stack, ""), "docker-compose.yml", EXAMPLE / "podium.override.yaml"
    )
    assert done.returncode != 0
    assert "PODIUM_TRUSTED_PROXY_SECRET" in done.stderr


def registry_stack(stack, auth_server):
    env = {
        "SECRET_KEY": "s" * 32,
        "REGISTRY_STATIC_TOKEN_AUTH_ENABLED": "true",
        "REGISTRY_API_KEYS": '\'{"ci":{"key":"'
        + "k" * 32
        + '","groups":["publishers"]}}\'',
        "SCOPES_CONFIG_PATH": "/app/auth_server/scopes.yml",
        "STORAGE_BACKEND": "mongodb-ce",
    }
    folder = existing_stack(
        stack, "{registry: {image: registry}, auth-server: {image: auth}}", env
    )
    template = (
        f"location = /validate {{\n    proxy_pass http://{auth_server}/validate;\n}}\n"
        f"location /oauth2/ {{\n    proxy_pass http://{auth_server}/oauth2/;\n}}\n"
    )
    stack.folder("existing/docker", dict.fromkeys(TEMPLATES, template))
    stack.folder(
        "existing/auth_server",
        {"scopes.yml": "group_mappings: {publishers: [publish]}"},
    )
    return folder


@pytest.mark.parametrize(
    "auth_server", ["auth-server:8888", "{{AUTH_SERVER_HOST}}:{{AUTH_SERVER_PORT}}"]
)
def test_registry_sends_validate_alone_to_gatepost(stack, auth_server):
    folder = registry_stack(stack, auth_server)
    output(EXAMPLE / "repoint-registry", cwd=folder)
    project = compose.config(
        folder, "docker-compose.yml", EXAMPLE / "mcp-registry.override.yaml"
    )
    assert "gatepost" in compose.neighbours(project, "registry") - compose.published(
        project
    )
    stack.start_gatepost(compose.container(stack, project, "gatepost"))

    mounts = {
        volume["target"]: volume["source"]
        for volume in project["services"]["registry"]["volumes"]
    }
    for name in TEMPLATES:
        with open(mounts[f"/app/docker/{name}"]) as template:
            validate, sign_in = re.findall(
                r"proxy_pass http://(\S+?)/", template.read()
            )
        assert sign_in == auth_server
        gatepost = stack.socket(*validate.split(":"))
        original = {
            "X-Original-URL": "https://registry.example.com/api/servers",
            "X-Original-Method": "GET",
        }
        assert request(gatepost, "/validate", "x" * 32, original).outcome == (
            401,
            "auth.untrusted_token",
        )
        allowed = request(gatepost, "/validate", "k" * 32, original)
        assert (
            allowed.status,
            allowed.headers["X-Username"],
            allowed.headers["X-Scopes"],
        ) == (200, "ci", "publish")


def test_registry_override_passes_a_strict_check_where_scopes_are_in_a_file(stack):
    folder = registry_stack(stack, "auth-server:8888")
    output(EXAMPLE / "repoint-registry", cwd=folder)
    project = compose.config(
        folder, "docker-compose.yml", EXAMPLE / "mcp-registry.override.yaml"
    )
    gatepost = compose.container(stack, project, "gatepost")
    gatepost.env["STORAGE_BACKEND"] = "file"
    stack.gatepost(gatepost, "check", "--strict")


def test_repointing_fails_on_a_template_that_it_does_not_know(stack):
    folder = registry_stack(stack, "auth-server:8888")
    (folder / "docker" / TEMPLATES[1]).write_text("proxy_pass $checker;\n")
    done = run(EXAMPLE / "repoint-registry", cwd=folder)
    assert done.returncode == 1
    assert TEMPLATES[1] in done.stderr
