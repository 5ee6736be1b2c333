import json
import tomllib

import kube
import pytest
import yaml
from native import REPO, request

EXISTING = {
    ("Secret", "registry-secrets"): {
        "SECRET_KEY": "s" * 32,
        "REGISTRY_API_KEYS": json.dumps(
            {"ci": {"key": "k" * 32, "groups": ["readers"]}}
        ),
        "KEYCLOAK_CLIENT_SECRET": "c" * 32,
    },
    # Those of the registry's own chart.
    ("Secret", "auth-server-secret"): {"REGISTRY_URL": "https://site.example.com"},
    ("Secret", "keycloak-client-secret"): {"KEYCLOAK_CLIENT_ID": "mcp-gateway-web"},
    ("Secret", "mongo-credentials"): {
        "STORAGE_BACKEND": "mongodb-ce",
        "DOCUMENTDB_HOST": "db.example.com",
    },
    ("Secret", "shared-secret"): {
        "SECRET_KEY": "s" * 32,
        "AUTH_SERVER_NGINX_MARKER_SECRET": "m" * 32,
    },
    ("Secret", "oauth-provider-secret"): {
        "AUTH_PROVIDER": "keycloak",
        "KEYCLOAK_URL": "https://keycloak.example.com",
    },
    ("Secret", "gatepost-database"): {
        "uri": "postgres://gatepost:password@db.example.com/gatepost"
    },
}
ORIGINAL = {
    "X-Original-URL": "https://site.example.com/api/servers",
    "X-Original-Method": "GET",
}
PEERS = [{"podSelector": {}}]

each_example = pytest.mark.parametrize(
    "values",
    [
        pytest.param({}, id="defaults"),
        *(pytest.param(kube.example(name), id=name) for name in kube.EXAMPLES),
    ],
)


def gatepost_of(stack, objects):
    return kube.containers(stack, objects, EXISTING)["gatepost"]


@each_example
def test_lint_has_no_warning(values):
    report = kube.helm("lint", "--strict", values=values)
    assert "1 chart(s) linted, 0 chart(s) failed" in report


@each_example
def test_objects_fit_the_kubernetes_schemas_and_pods_are_restricted(values):
    objects = kube.render(values)
    kube.assert_valid(objects)
    kube.assert_restricted(kube.pod_of(objects))


@pytest.mark.parametrize("name", kube.EXAMPLES)
def test_sample_values_pass_a_strict_check(stack, name):
    gatepost = gatepost_of(stack, kube.render(kube.example(name)))
    done = stack.check_settings(gatepost, "--strict")
    assert done.returncode == 0, done.stderr


def test_default_values_warn_only_that_no_credential_is_set_up(stack):
    done = stack.check_settings(gatepost_of(stack, kube.render({})))
    assert done.returncode == 0, done.stderr
    [warning] = [
        line for line in done.stderr.splitlines() if line.startswith("warning")
    ]
    assert warning.endswith("[credentials]")


def test_gatepost_refuses_a_misspelt_setting(stack):
    done = stack.check_settings(
        gatepost_of(stack, kube.render({"config": {"wokrers": 2}}))
    )
    assert done.returncode == 1
    assert "config.unknown_key" in done.stderr


def test_chart_is_for_this_version():
    version = tomllib.loads((REPO / "Cargo.toml").read_text())["package"]["version"]
    assert (
        kube.pod_of(kube.render({}))["containers"][0]["image"] == f"gatepost:{version}"
    )


def test_digest_wins_over_tag():
    image = {
        "repository": "images.example.com/gatepost",
        "tag": "1",
        "digest": "sha256:" + "a" * 64,
    }
    pod = kube.pod_of(kube.render({"image": image}))
    assert pod["containers"][0]["image"] == f"{image['repository']}@{image['digest']}"


def test_probes_service_and_monitor_reach_what_gatepost_serves(stack, provider):
    ports = {
        "service": {"port": 7001},
        "grpc": {"enabled": True, "port": 7002},
        "metrics": {"port": 7003},
    }
    objects = kube.render(kube.example("podium") | ports)
    gatepost = gatepost_of(stack, objects)
    gatepost.env |= provider.env("corp")
    stack.start_gatepost(gatepost)

    spec = kube.pod_of(objects)["containers"][0]
    sockets = {
        port["name"]: stack.socket("pod", port["containerPort"])
        for port in spec["ports"]
    }
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
        get = spec[probe]["httpGet"]
        assert request(sockets[get["port"]], get["path"]).status == 200

    service = {
        port["name"]: sockets[port["targetPort"]]
        for port in objects["Service"]["spec"]["ports"]
    }
    assert service["grpc"].is_socket()
    (endpoint,) = objects["ServiceMonitor"]["spec"]["endpoints"]
    assert (
        "gatepost_last_reload_successful 1"
        in request(service[endpoint["port"]], endpoint["path"]).text
    )

    token = provider.token(
        iss="https://idp.example.com",
        aud="https://podium.example.com",
        sub="1",
        name="Alice",
    )
    assert (
        request(service["http"], "/validate", token, ORIGINAL).headers["X-User-Name"]
        == "Alice"
    )


def test_key_rotated_in_the_existing_secret_applies_without_a_restart(stack, provider):
    objects = kube.render(kube.example("mcp-registry"))
    assert "Secret" not in objects
    gatepost = gatepost_of(stack, objects)
    gatepost.env |= provider.env("keycloak")
    process = stack.start_gatepost(gatepost)
    address = stack.socket("pod", 8888)
    assert (
        request(address, "/validate", "k" * 32, ORIGINAL).headers["X-Scopes"]
        == "clock-read"
    )

    rotated = stack.root / "rotated"
    rotated.write_text(json.dumps({"ci": {"key": "n" * 32, "groups": ["readers"]}}))
    rotated.replace(gatepost.mounts["/etc/gatepost/secrets"] / "REGISTRY_API_KEYS")
    process.logged("reloaded")
    assert request(address, "/validate", "k" * 32, ORIGINAL).outcome == (
        401,
        "auth.untrusted_token",
    )
    assert request(address, "/validate", "n" * 32, ORIGINAL).outcome == (200, None)


def test_token_made_in_the_trial_pod_passes(stack):
    gatepost = gatepost_of(stack, kube.render(kube.example("trial")))
    stack.start_gatepost(gatepost)
    token = stack.gatepost(gatepost, "token", "alice", "--group", "readers")
    answer = request(stack.socket("pod", 8888), "/validate", token, ORIGINAL)
    assert (
        answer.status,
        answer.headers["X-Username"],
        answer.headers["X-Scopes"],
    ) == (200, "alice", "read")


def test_settings_survive_rendering():
    config = {
        "limits": {"token_cache_bytes": 33554432},
        "upstream_groups": ["007", "no", "{{ x }}"],
    }
    text = kube.render({"config": config})["ConfigMap"]["data"]["gatepost.yaml"]
    assert config.items() <= yaml.safe_load(text).items()
    assert "33554432\n" in text


@pytest.mark.parametrize(
    "change",
    [
        {"config": {"workers": 3}},
        {"scopes": "a: []"},
        {"files": {"ca.pem": "a"}},
        {"secrets": {"SECRET_KEY": "b"}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_changed_settings_replace_the_pods_unless_that_is_off(change):
    def template(values):
        return kube.render({"secrets": {"SECRET_KEY": "a"}} | values)["Deployment"][
            "spec"
        ]["template"]

    assert template(change) != template({})
    assert template(change | {"rollOnConfigChange": False}) == template(
        {"rollOnConfigChange": False}
    )


def test_scaling_does_not_replace_the_pods():
    one, three = (
        kube.render({"replicaCount": count})["Deployment"]["spec"] for count in (1, 3)
    )
    assert (one["replicas"], three["replicas"]) == (1, 3)
    assert one["template"] == three["template"]


def test_autoscaler_owns_the_replica_count():
    objects = kube.render({"autoscaling": {"enabled": True}})
    assert "replicas" not in objects["Deployment"]["spec"]
    target = objects["HorizontalPodAutoscaler"]["spec"]["scaleTargetRef"]
    assert target["name"] == objects["Deployment"]["metadata"]["name"]


def test_disruption_budget_needs_more_than_one_pod():
    assert "PodDisruptionBudget" not in kube.render({"replicaCount": 1})
    assert "PodDisruptionBudget" in kube.render({"replicaCount": 2})
    assert "PodDisruptionBudget" in kube.render(
        {"replicaCount": 1, "autoscaling": {"enabled": True}}
    )


def test_every_selector_finds_this_release_alone():
    values = kube.example("podium") | {"podLabels": {"app.kubernetes.io/name": "other"}}
    objects, other = kube.render(values, "123"), kube.render(values, "another")
    kube.assert_valid(objects)
    for selector in [
        objects["Deployment"]["spec"]["selector"]["matchLabels"],
        objects["Service"]["spec"]["selector"],
        objects["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"],
        objects["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"],
    ]:
        assert (
            selector.items()
            <= objects["Deployment"]["spec"]["template"]["metadata"]["labels"].items()
        )
        assert (
            not selector.items()
            <= other["Deployment"]["spec"]["template"]["metadata"]["labels"].items()
        )

    monitor, labels = (
        objects["ServiceMonitor"],
        objects["Service"]["metadata"]["labels"],
    )
    assert monitor["spec"]["selector"]["matchLabels"].items() <= labels.items()
    assert labels[monitor["spec"]["jobLabel"]] == "gatepost"
    assert monitor["metadata"]["labels"]["release"] == "prometheus"


def test_network_policy_opens_each_port_to_its_own_peers():
    values = kube.example("podium")
    policy = kube.render(values)["NetworkPolicy"]["spec"]
    assert policy["ingress"] == [
        {
            "from": values["networkPolicy"]["from"],
            "ports": [{"port": 8888}, {"port": 9191}],
        },
        {"from": values["networkPolicy"]["metricsFrom"], "ports": [{"port": 9464}]},
    ]
    assert policy["policyTypes"] == ["Ingress", "Egress"]
    assert [port["port"] for rule in policy["egress"] for port in rule["ports"]] == [
        53,
        53,
        443,
    ]


def test_network_policy_closes_metrics_and_leaves_egress_alone_by_default():
    policy = kube.render({"networkPolicy": {"enabled": True, "from": PEERS}})[
        "NetworkPolicy"
    ]["spec"]
    assert policy["ingress"] == [{"from": PEERS, "ports": [{"port": 8888}]}]
    assert policy["policyTypes"] == ["Ingress"]


SECRET = {"existingSecret": "mine", "existingSecretKeys": ["SECRET_KEY"]}
MISTAKES = {
    "replicas": ({"replicas": 3}, {"replicaCount": 3}),
    "service/port": ({"service": {"port": 80}}, {"service": {"port": 8080}}),
    "secrets/SECRET_KEY": (
        {"secrets": {"SECRET_KEY": 123}},
        {"secrets": {"SECRET_KEY": "123"}},
    ),
    "config.listen": (
        {"config": {"listen": "0.0.0.0:9000"}},
        {"service": {"port": 9000}},
    ),
    "scopes excludes": (
        {"scopes": "a: []", "config": {"scopes_file": "a"}},
        {"scopes": "a: []"},
    ),
    "gatepost.yaml": (
        {"files": {"gatepost.yaml": "a"}},
        {"files": {"other.yaml": "a"}},
    ),
    "not both": (SECRET | {"secrets": {"SECRET_KEY": "a"}}, SECRET),
    "existingSecretKeys": ({"existingSecret": "mine"}, SECRET),
    "must differ": (
        {"grpc": {"enabled": True, "port": 8888}},
        {"grpc": {"enabled": False, "port": 8888}},
    ),
    "networkPolicy.from": (
        {"networkPolicy": {"enabled": True}},
        {"networkPolicy": {"enabled": True, "from": PEERS}},
    ),
    "metrics.enabled": (
        {"serviceMonitor": {"enabled": True}, "metrics": {"enabled": False}},
        {"serviceMonitor": {"enabled": True}},
    ),
    "minReplicas": (
        {"autoscaling": {"enabled": True, "minReplicas": 11}},
        {"autoscaling": {"enabled": True, "minReplicas": 10}},
    ),
    "terminationGracePeriodSeconds": (
        {"terminationGracePeriodSeconds": 10},
        {"terminationGracePeriodSeconds": 11},
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_refused_by_name(message):
    mistaken, corrected = MISTAKES[message]
    with pytest.raises(kube.HelmError, match=message):
        kube.render(mistaken)
    assert "Deployment" in kube.render(corrected)
