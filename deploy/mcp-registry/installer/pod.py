"""The changes to the registry's Kubernetes Deployment."""

from __future__ import annotations

import argparse
import hashlib
from pathlib import PurePosixPath
from typing import Any

from . import (
    BINARY,
    CA_TARGET,
    SOCKET,
    SOCKET_FOLDER,
    VARIABLES,
    WRAPPER,
    WRAPPER_TARGET,
    Failure,
    release,
)

Json = dict[str, Any]
# The registry's own exporter has 9464 in this pod.
METRICS_PORT = 9465


def append(parent: Json, key: str, item: Json) -> None:
    parent[key] = [*(parent.get(key) or []), item]


def main_container(deployment: Json) -> Json:
    """The registry's charts name it like its Deployment."""
    name = deployment["metadata"]["name"]
    containers: list[Json] = deployment["spec"]["template"]["spec"]["containers"]
    for container in containers:
        if container["name"] == name:
            return container
    raise Failure(f"the Deployment {name} has no container of that name.")


def wrap_nginx(registry: Json, address: str | None) -> Json:
    """Has nginx ask gatepost at `address`, or else on the pod's socket. Returns the ConfigMap that this needs."""
    template = registry["spec"]["template"]
    container = main_container(registry)
    mounts = container.get("volumeMounts") or []
    if any(mount["mountPath"] == WRAPPER_TARGET for mount in mounts):
        raise Failure(f"the registry already has a file mounted at {WRAPPER_TARGET}.")

    script = WRAPPER.read_text()
    name = f"{registry['metadata']['name']}-gatepost-nginx"
    source = {"name": name, "defaultMode": 0o555}
    append(template["spec"], "volumes", {"name": "gatepost-nginx", "configMap": source})
    mount = {"name": "gatepost-nginx", "mountPath": WRAPPER_TARGET, "subPath": "nginx"}
    append(container, "volumeMounts", mount | {"readOnly": True})
    append(container, "env", {"name": "GATEPOST_ADDRESS", "value": address or SOCKET})
    # A mount with a subPath never sees an update, so a new script must bring new pods.
    annotations = template["metadata"].get("annotations") or {}
    checksum = {"checksum/gatepost-nginx": hashlib.sha256(script.encode()).hexdigest()}
    template["metadata"]["annotations"] = annotations | checksum

    metadata = {"name": name}
    if namespace := registry["metadata"].get("namespace"):
        metadata["namespace"] = namespace
    return {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": metadata,
        "data": {"nginx": script},
    }


def sidecar_variables(
    registry: Json, auth_server: Json, flags: argparse.Namespace
) -> list[Json]:
    image = main_container(registry)["image"]
    followed = flags.release or release.of_image(image)
    if not followed:
        raise Failure(f"the image {image} names no release. Give --release=X.Y.Z.")
    namespace = auth_server["metadata"].get("namespace")
    host = auth_server["metadata"]["name"] + (f".{namespace}.svc" if namespace else "")
    settings = {
        "GATEPOST_LISTEN": SOCKET,
        "GATEPOST_METRICS_LISTEN": f"0.0.0.0:{METRICS_PORT}",
        "GATEPOST_REGISTRY__DATABASE": "true",
        "GATEPOST_REGISTRY__RELEASE": followed,
        "GATEPOST_REGISTRY__SHADOW": "true" if flags.shadow else "false",
        # With no CPU limit, gatepost would start a thread for each core of the node.
        "GATEPOST_WORKERS": "2",
        "AUTH_SERVER_URL": f"http://{host}:8888",
        # It may come in through `envFrom`. To gatepost, empty is unset.
        "SCOPES_CONFIG_PATH": "",
    }
    if flags.ca_config_map:
        settings["DOCUMENTDB_TLS_CA_FILE"] = CA_TARGET
    copied = [
        variable
        for variable in main_container(auth_server).get("env") or []
        if variable["name"] in VARIABLES and variable["name"] not in settings
    ]
    return copied + [{"name": name, "value": value} for name, value in settings.items()]


def add_sidecar(registry: Json, auth_server: Json, flags: argparse.Namespace) -> None:
    """Runs gatepost beside nginx, with the auth server's variables."""
    pod = registry["spec"]["template"]["spec"]
    socket = {"name": "gatepost-socket", "mountPath": SOCKET_FOLDER}
    append(pod, "volumes", {"name": socket["name"], "emptyDir": {"medium": "Memory"}})
    append(main_container(registry), "volumeMounts", socket)

    health = [BINARY, "health"]
    sidecar = {
        "name": "gatepost",
        "image": flags.image,
        # As a restarting init container, gatepost starts before nginx and stops after it.
        "restartPolicy": "Always",
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "envFrom": main_container(auth_server).get("envFrom") or [],
        "env": sidecar_variables(registry, auth_server, flags),
        "ports": [{"name": "gatepost", "containerPort": METRICS_PORT}],
        "startupProbe": {
            "exec": {"command": [*health, "--ready"]},
            "periodSeconds": 2,
            "timeoutSeconds": 3,
            "failureThreshold": 150,
        },
        "livenessProbe": {"exec": {"command": health}, "timeoutSeconds": 3},
        "resources": {
            "requests": {"cpu": "100m", "memory": "64Mi"},
            "limits": {"memory": "384Mi"},
        },
        # The pod's user is also gatepost's, so nginx may open the socket.
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [socket],
    }
    if flags.secret:
        append(sidecar, "envFrom", {"secretRef": {"name": flags.secret}})
    if flags.ca_config_map:
        source = {"name": flags.ca_config_map}
        append(pod, "volumes", {"name": "gatepost-ca", "configMap": source})
        folder = str(PurePosixPath(CA_TARGET).parent)
        append(sidecar, "volumeMounts", {"name": "gatepost-ca", "mountPath": folder})
    append(pod, "initContainers", sidecar)
