"""The post-renderer for the registry's chart, run by the real Helm on a stand-in chart."""

import os
import shlex

import kube
import pytest
import yaml
from native import REPO, Container, output, run

PLUGIN = REPO / "deploy/mcp-registry"
CHART = REPO / "tests/deploy/stand-in/chart"
IMAGE = "--image=images.example.com/gatepost:0.1.0"
TEMPLATE = ["helm", "template", "registry", CHART, "--namespace", "mcp"]


@pytest.fixture
def env(stack):
    """The variables of a Helm that has the plugin."""
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(stack.root),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    output("helm", "plugin", "install", PLUGIN, env=env)
    return env


@pytest.fixture
def render(env):
    """Renders the chart, through the plugin if it gets flags. Gives the objects by name."""

    def objects(*flags):
        plugin = [f"--post-renderer-args={flag}" for flag in flags]
        plugin += ["--post-renderer=gatepost"] if flags else []
        items = yaml.safe_load_all(output(*TEMPLATE, *plugin, env=env))
        return {item["metadata"]["name"]: item for item in items if item}

    return objects


def pod_of(objects):
    return objects["registry"]["spec"]["template"]["spec"]


def variables(container):
    return {variable["name"]: variable["value"] for variable in container["env"]}


def volume_at(pod, container, path):
    [mount] = [m for m in container["volumeMounts"] if m["mountPath"] == path]
    [volume] = [v for v in pod["volumes"] if v["name"] == mount["name"]]
    return volume


@pytest.mark.parametrize("flag", [IMAGE, "--address=gatepost:8888"])
def test_nginx_is_wrapped_and_all_else_is_kept(render, flag):
    plain = render()
    objects = render(flag)
    for item in objects.values():
        kube.assert_valid({item["kind"]: item})
    assert {name for name in objects if objects[name] != plain.get(name)} == {
        "registry",
        "registry-gatepost-nginx",
    }

    pod = pod_of(objects)
    [registry] = pod["containers"]
    assert (
        variables(pod_of(plain)["containers"][0]).items() < variables(registry).items()
    )
    assert volume_at(pod, registry, "/branding")["name"] == "branding"
    source = volume_at(pod, registry, "/usr/local/bin/nginx")["configMap"]
    assert source["defaultMode"] == 0o555
    script = (PLUGIN / "nginx_wrapper.py").read_text()
    assert objects[source["name"]]["data"] == {"nginx": script}


def test_texts_stay_texts_for_a_stricter_yaml_reader():
    rendered = output(PLUGIN / "post-render", IMAGE, input=output(*TEMPLATE))
    assert 'value: "1e3"' in rendered
    assert 'value: "y"' in rendered


def test_sidecar_has_the_auth_servers_settings_and_shares_a_socket(stack, render):
    objects = render(IMAGE, "--shadow")
    pod = pod_of(objects)
    [registry] = pod["containers"]
    [sidecar] = pod["initContainers"]
    own = variables(sidecar)
    assert "OKTA_API_TOKEN" not in own
    assert own["RATE_LIMITING_ENABLED"] == own["GATEPOST_REGISTRY__SHADOW"] == "true"
    assert own["GATEPOST_REGISTRY__RELEASE"] == "1.33.0"
    assert own["AUTH_SERVER_URL"] == "http://auth-server.mcp.svc:8888"

    assert variables(registry)["GATEPOST_ADDRESS"] == own["GATEPOST_LISTEN"]
    folder = os.path.dirname(own["GATEPOST_LISTEN"].removeprefix("unix:"))
    assert volume_at(pod, registry, folder) == volume_at(pod, sidecar, folder)

    [source] = sidecar["envFrom"]
    shared = objects[source["secretRef"]["name"]]["stringData"]
    done = stack.check_settings(Container("pod", shared | own))
    assert done.returncode == 0, done.stderr


def test_sidecar_takes_a_release_a_secret_and_a_ca_file_of_its_own(render):
    flags = ["--release=1.30.0", "--secret=own-user", "--ca-config-map=database-ca"]
    pod = pod_of(render(IMAGE, *flags))
    [sidecar] = pod["initContainers"]
    assert variables(sidecar)["GATEPOST_REGISTRY__RELEASE"] == "1.30.0"
    # Of several sources, the last wins.
    assert sidecar["envFrom"][-1] == {"secretRef": {"name": "own-user"}}
    folder, key = os.path.split(variables(sidecar)["DOCUMENTDB_TLS_CA_FILE"])
    assert key == "ca.pem"
    assert volume_at(pod, sidecar, folder)["configMap"] == {"name": "database-ca"}


def test_address_is_the_service_of_our_sample_values_which_admits_the_registry(render):
    ours = kube.render(kube.example("mcp-registry-database"))
    service = ours["Service"]
    address = f"{service['metadata']['name']}:{service['spec']['ports'][0]['port']}"
    assert f"--address={address}" in kube.EXAMPLES["mcp-registry-database"].read_text()

    objects = render(f"--address={address}")
    assert "initContainers" not in pod_of(objects)
    assert variables(pod_of(objects)["containers"][0])["GATEPOST_ADDRESS"] == address
    [peer] = ours["NetworkPolicy"]["spec"]["ingress"][0]["from"]
    labels = objects["registry"]["spec"]["template"]["metadata"]["labels"]
    assert peer["podSelector"]["matchLabels"].items() <= labels.items()


@pytest.mark.parametrize(
    ("value", "flags", "complaint"),
    [
        ("tag=latest", [IMAGE], "Give --release"),
        ("authServer=false", [IMAGE], "use --address"),
        ("tag=1.33.0", [IMAGE, "--registry=other"], "no Deployment named other"),
        (
            "tag=1.33.0",
            ["--address=gatepost:8888", "--shadow"],
            "--shadow needs --image",
        ),
        ("tag=1.33.0", ["--address=http://gatepost"], "is not host:port"),
        ("tag=1.33.0", [], "--image --address is required"),
    ],
)
def test_nothing_is_rendered_when_gatepost_cannot_be_added(value, flags, complaint):
    done = run(PLUGIN / "post-render", *flags, input=output(*TEMPLATE, "--set", value))
    assert (done.returncode != 0, done.stdout) == (True, "")
    assert complaint in done.stderr


def test_an_error_reaches_the_terminal_although_helm_discards_it(env):
    flags = ["--post-renderer=gatepost", f"--post-renderer-args={IMAGE}"]
    command = shlex.join(map(str, [*TEMPLATE, "--set=tag=latest", *flags]))
    # `script` gives the command a terminal.
    done = run("script", "-qec", command, "/dev/null", env=env, input="")
    assert done.returncode == 1
    assert "Give --release" in done.stdout
