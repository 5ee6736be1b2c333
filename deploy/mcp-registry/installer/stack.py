"""The registry's Compose stack in the current folder, as Compose and the engine see it."""

from __future__ import annotations

import argparse
import json
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from . import Failure, override

LABEL = "com.docker.compose"
Json = dict[str, Any]


def add_variant_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "as for build_and_run.sh", "A stack that runs on Docker needs neither."
    )
    group.add_argument(
        "--prebuilt", action="store_true", help="the stack uses the published images"
    )
    group.add_argument("--podman", action="store_true", help="the stack uses Podman")


def capture(command: list[str], stdin: str = "") -> str:
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise Failure(f"`{' '.join(command)}` failed:\n{done.stderr.strip()}")
    return done.stdout


def running_registry() -> Json | None:
    """What `docker inspect` says of the registry's container, if one was started from this folder."""
    only_registries = f"label={LABEL}.service=registry"
    ids = capture(["docker", "ps", "--quiet", "--filter", only_registries]).split()
    containers: list[Json] = (
        json.loads(capture(["docker", "inspect", *ids])) if ids else []
    )
    for container in containers:
        folder = container["Config"]["Labels"].get(f"{LABEL}.project.working_dir")
        if folder and Path(folder).resolve() == Path.cwd():
            return container
    return None


class Stack:
    """A running stack is used with the project name and files that it was started with."""

    def __init__(self, flags: argparse.Namespace) -> None:
        variant = ".podman" if flags.podman else ".prebuilt" if flags.prebuilt else ""
        files = [f"docker-compose{variant}.yml"]
        if not Path(files[0]).is_file():
            raise Failure(
                f"there is no {files[0]}. Run this in the registry's checkout."
            )
        engine = "podman" if flags.podman else "docker"
        if not shutil.which(engine):
            raise Failure(f"there is no {engine} on PATH. See --help for Podman.")

        self.command = [engine, "compose"]
        self.registry = None if flags.podman else running_registry()
        self.project = ""
        if self.registry:
            labels = self.registry["Config"]["Labels"]
            self.project = labels[f"{LABEL}.project"]
            self.command += ["--project-name", self.project]
            env_files = labels.get(f"{LABEL}.project.environment_file", "")
            for file in filter(None, env_files.split(",")):
                self.command += ["--env-file", file]
            files = labels[f"{LABEL}.project.config_files"].split(",")
        for file in files:
            if Path(file).resolve() != override.FILE.resolve():
                self.command += ["--file", file]

    def running_version(self) -> str | None:
        variables = self.registry["Config"]["Env"] if self.registry else []
        return dict(item.partition("=")[::2] for item in variables).get("BUILD_VERSION")

    def services(self, override_text: str, *options: str) -> Json:
        """The services, as they would be with this text in the override file."""
        has_yaml = re.search(r"^\s*[^#\s]", override_text, re.MULTILINE)
        files = ["--file", "-"] if has_yaml else []
        command = [*self.command, *files, "config", "--format", "json", *options]
        services: Json = json.loads(capture(command, override_text))["services"]
        return services

    def with_override(self, *arguments: str) -> list[str]:
        files = ["--file", str(override.FILE)] if override.FILE.exists() else []
        return [*self.command, *files, *arguments]

    def run(self, *arguments: str) -> None:
        """Runs a Compose command, whose output goes to the operator."""
        done = subprocess.run(
            self.with_override(*arguments), stdin=subprocess.DEVNULL, check=False
        )
        if done.returncode:
            raise Failure(f"`docker compose {' '.join(arguments)}` failed; see above.")
