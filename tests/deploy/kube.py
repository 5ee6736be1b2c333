"""Renders the chart, and reads a pod's spec as a kubelet would."""

import base64
import json

import kubernetes_validate
import yaml
from native import REPO, Container, run

CHART = REPO / "deploy/helm/gatepost"
EXAMPLES = {
    path.name.removesuffix("-values.yaml"): path
    for path in sorted((CHART / "ci").iterdir())
}
# The tool has no schemas for these.
CUSTOM_KINDS = {
    "ServiceMonitor",
    "SecurityPolicy",
    "ClientTrafficPolicy",
    "ReferenceGrant",
}


class HelmError(Exception):
    pass


def helm(*arguments, values):
    flags = ["--namespace", "gatepost", "--values", "-"]
    done = run("helm", *arguments, CHART, *flags, input=json.dumps(values))
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


def example(name):
    return yaml.safe_load(EXAMPLES[name].read_text())


def render(values, name="gatepost"):
    """The release's objects by kind."""
    return by_kind([helm("template", name, values=values)])


def by_kind(texts):
    objects = [item for text in texts for item in yaml.safe_load_all(text) if item]
    kinds = {item["kind"]: item for item in objects}
    assert len(kinds) == len(objects)
    return kinds


def assert_valid(objects):
    for kind in objects.keys() - CUSTOM_KINDS:
        for version in ["1.29", "1.37"]:
            kubernetes_validate.validate(objects[kind], version, strict=True)


def pod_of(objects):
    return objects["Deployment"]["spec"]["template"]["spec"]


def assert_restricted(pod):
    """The `restricted` Pod Security Standard, and a read-only root."""
    assert pod["securityContext"]["runAsNonRoot"] is True
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert pod["automountServiceAccountToken"] is False
    for container in pod.get("initContainers", []) + pod["containers"]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def containers(stack, objects, existing):
    """The Deployment's containers by name. `existing` has the data of other ConfigMaps and Secrets, by kind and name."""
    data = dict(existing)
    if config := objects.get("ConfigMap"):
        data["ConfigMap", config["metadata"]["name"]] = config["data"]
    if secret := objects.get("Secret"):
        decoded = {
            key: base64.b64decode(value).decode()
            for key, value in secret["data"].items()
        }
        data["Secret", secret["metadata"]["name"]] = decoded

    def files(volume):
        if "configMap" in volume:
            return data["ConfigMap", volume["configMap"]["name"]]
        if "secret" in volume:
            secret = data["Secret", volume["secret"]["secretName"]]
            return {
                item["path"]: secret[item["key"]] for item in volume["secret"]["items"]
            }
        return {}

    def value(variable):
        if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
            return data["Secret", reference["name"]][reference["key"]]
        return variable["value"]

    def env(spec):
        variables = {}
        for source in spec.get("envFrom", []):
            variables |= data["Secret", source["secretRef"]["name"]]
        return variables | {item["name"]: value(item) for item in spec["env"]}

    pod = pod_of(objects)
    volumes = {
        volume["name"]: stack.folder(volume["name"], files(volume))
        for volume in pod["volumes"]
    }
    return {
        spec["name"]: Container(
            "pod",
            env(spec),
            {
                m["mountPath"]: volumes[m["name"]] / m.get("subPath", "")
                for m in spec.get("volumeMounts", [])
            },
        )
        for spec in pod.get("initContainers", []) + pod["containers"]
    }
