"""Brings the containers of a running stack in line with its files. Only gatepost's and the registry's are touched."""

from __future__ import annotations

import json
import os
import subprocess
import time

from . import Failure
from .service import VOLUME
from .stack import LABEL, Stack, capture

# The registry loads a language model before it starts nginx.
START_SECONDS = 600


def refuse_another_home(stack: Stack, override_text: str) -> None:
    """The registry mounts its certificates and models from $HOME, so under sudo its new container would lack them."""
    mounted = {
        mount["Destination"]: mount["Source"]
        for mount in (stack.registry or {}).get("Mounts", [])
    }
    home = os.environ.get("HOME", "").rstrip("/")
    for mount in stack.services(override_text)["registry"].get("volumes", []):
        source, running = mount.get("source", ""), mounted.get(mount["target"], "")
        if not home or not source.startswith(f"{home}/"):
            continue
        # Only the ends are compared, since Docker Desktop puts a prefix before a path.
        if running.endswith(source.removeprefix(home)) and not running.endswith(source):
            raise Failure(
                f"the registry has {running} mounted, and would get {source} in its place. "
                "Run this with the HOME that build_and_run.sh had."
            )


def check_settings(stack: Stack) -> None:
    stack.run("build", "gatepost")
    stack.run("run", "--rm", "--no-deps", "-T", "gatepost", "check", "--online")


def up(stack: Stack, service: str, *options: str) -> None:
    stack.run("up", "--detach", "--no-deps", "--no-build", *options, service)


def start_with_gatepost(stack: Stack) -> None:
    up(stack, "gatepost", "--wait")
    up(stack, "registry")


def start_without_gatepost(stack: Stack) -> None:
    up(stack, "registry")
    in_project = ["--quiet", "--filter", f"label={LABEL}.project={stack.project}"]
    service = f"label={LABEL}.service=gatepost"
    if ids := capture(["docker", "ps", "--all", *in_project, "--filter", service]):
        capture(["docker", "stop", *ids.split()])
        capture(["docker", "rm", *ids.split()])
    volume = f"label={LABEL}.volume={VOLUME}"
    if names := capture(["docker", "volume", "ls", *in_project, "--filter", volume]):
        capture(["docker", "volume", "rm", *names.split()])


def wait_for_nginx(stack: Stack) -> str:
    """The command line of the registry's nginx, once that runs."""
    print("Waiting for the registry to start nginx.", flush=True)
    listing = stack.with_override("ps", "--all", "--quiet", "registry")
    container = capture(listing).split()[0]
    processes = ["docker", "exec", container, "sh", "-c", "cat /proc/[0-9]*/cmdline"]

    def restarts() -> int | None:
        details = json.loads(capture(["docker", "inspect", container]))[0]
        is_running = details["State"]["Status"] == "running"
        return int(details["RestartCount"]) if is_running else None

    first = restarts()
    deadline = time.monotonic() + START_SECONDS
    while first is not None and restarts() == first and time.monotonic() < deadline:
        # This fails when a process ends in between, which does no harm.
        lines = subprocess.run(processes, capture_output=True, check=False).stdout
        for line in lines.decode(errors="replace").split("\0"):
            if line.startswith("nginx: master process"):
                return line
        time.sleep(1)
    stack.run("logs", "--tail", "20", "registry")
    raise Failure("the registry did not start nginx. The end of its log is above.")


def confirm_repointed(stack: Stack) -> None:
    if "nginx-with-gatepost.conf" not in wait_for_nginx(stack):
        raise Failure(
            "this registry starts nginx in a way that gatepost does not know, so its checks would not reach gatepost."
        )
