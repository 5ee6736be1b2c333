import re
from urllib.parse import urlsplit

import kube
import pytest
from native import REPO, request

NGINX = REPO / "deploy/nginx"


def snippet(name):
    return kube.by_kind([(REPO / "deploy/kubernetes" / f"{name}.yaml").read_text()])


def headers_set_in(name, value=""):
    """The shipped nginx files are tested against forged headers, so they say which ones matter."""
    found = re.findall(
        rf"proxy_set_header (X-\S+) {value}", (NGINX / "gatepost" / name).read_text()
    )
    assert found
    return set(found)


def chart_service():
    service = kube.render({"grpc": {"enabled": True}})["Service"]
    return service["metadata"], {
        port["name"]: port["port"] for port in service["spec"]["ports"]
    }


@pytest.mark.parametrize("name", ["ingress-nginx", "sidecar"])
def test_snippet_fits_the_kubernetes_schemas(name):
    kube.assert_valid(snippet(name))


def test_ingress_asks_the_charts_service_and_overwrites_every_identity_header():
    objects = snippet("ingress-nginx")
    annotations = {
        key.split("/")[1]: value
        for key, value in objects["Ingress"]["metadata"]["annotations"].items()
    }
    service, ports = chart_service()
    url = urlsplit(annotations["auth-url"])
    assert url.hostname == f"{service['name']}.{service['namespace']}.svc.cluster.local"
    assert (url.port, url.path) == (ports["http"], "/validate")
    assert headers_set_in("identity.conf", r"\$") <= set(
        annotations["auth-response-headers"].split(",")
    )

    cleared = objects["ConfigMap"]
    assert annotations["auth-proxy-set-headers"] == "{namespace}/{name}".format(
        **cleared["metadata"]
    )
    assert cleared["data"] == dict.fromkeys(
        headers_set_in("server.conf", r"\$gatepost_"), ""
    )


def test_envoy_gateway_asks_the_charts_service_and_removes_every_identity_header():
    objects = snippet("envoy-gateway")
    service, ports = chart_service()
    policy, grant = objects["SecurityPolicy"], objects["ReferenceGrant"]
    assert policy["spec"]["extAuth"]["failOpen"] is False
    assert policy["spec"]["extAuth"]["grpc"]["backendRefs"] == [
        {
            "name": service["name"],
            "namespace": service["namespace"],
            "port": ports["grpc"],
        }
    ]
    assert (grant["metadata"]["namespace"], grant["spec"]["to"][0]["name"]) == (
        service["namespace"],
        service["name"],
    )
    assert grant["spec"]["from"][0]["namespace"] == policy["metadata"]["namespace"]
    removed = objects["ClientTrafficPolicy"]["spec"]["headers"]["earlyRequestHeaders"][
        "remove"
    ]
    # The API server refuses a list that repeats a name.
    assert sorted(removed) == sorted(headers_set_in("identity.conf"))


def test_sidecar_pod_guards_its_upstream(stack, provider):
    def from_file(folder):
        return {
            path.name: path.read_text() for path in folder.iterdir() if path.is_file()
        }

    objects = snippet("sidecar")
    kube.assert_restricted(kube.pod_of(objects))
    existing = {
        ("ConfigMap", "gatepost-nginx"): from_file(NGINX),
        ("ConfigMap", "gatepost-nginx-snippets"): from_file(NGINX / "gatepost"),
        ("Secret", "podium-proxy"): {"secret": "p" * 32},
    }
    pod = kube.containers(stack, objects, existing)
    stack.gatepost(pod["gatepost"], "check", "--strict")
    pod["gatepost"].env |= provider.env("corp")
    stack.start_gatepost(pod["gatepost"])
    (spec,) = kube.pod_of(objects)["initContainers"]
    for probe in ["startupProbe", "livenessProbe"]:
        stack.gatepost(pod["gatepost"], *spec[probe]["exec"]["command"][1:])
    stack.start_echo(*pod["podium"].env["PODIUM_BIND"].split(":"))
    stack.start_nginx(pod["nginx"])

    site = stack.socket("pod", 8080)
    assert request(site, "/readyz").status == 200
    assert request(site, "/v1/catalog").outcome == (401, "auth.missing_credentials")
    token = provider.token(
        iss="https://idp.example.com", aud="https://podium.example.com", sub="alice"
    )
    seen = request(site, "/v1/catalog", token).json()
    assert seen["x-podium-user-sub"] == "alice"
    assert (
        seen["x-podium-proxy-secret"]
        == pod["podium"].env["PODIUM_TRUSTED_PROXY_SECRET"]
    )
