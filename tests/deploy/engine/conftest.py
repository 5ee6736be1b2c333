import os
import shutil
from pathlib import Path

import pytest
import yaml
from engine import Project, command
from native import GATEPOST, REPO

# Takes the place of the Dockerfile's first stage, which needs the Rust image.
BUILD_STAGE = """ARG RUNTIME_IMAGE=stand-in/debian
FROM stand-in/debian AS build
COPY gatepost /out/bin/gatepost
COPY ca-certificates.crt /etc/ssl/certs/
RUN mkdir /out/data
"""


@pytest.fixture(scope="session")
def images():
    assert "CHECK_COMPOSE_ISOLATED" in os.environ, "run scripts/check-compose"
    services = yaml.safe_load((REPO / "examples/compose/services.yaml").read_text())
    for folder in Path(__file__).with_name("images").iterdir():
        name = services["services"][folder.name]["image"]
        command("docker", "build", "--tag", name, folder)


@pytest.fixture
def checkout(images, tmp_path):
    """A copy of gatepost's checkout, whose Dockerfile takes the binary under test."""
    copy = tmp_path / "gatepost"
    for part in ["examples/compose", "deploy/nginx", "deploy/mcp-registry"]:
        shutil.copytree(REPO / part, copy / part, ignore=shutil.ignore_patterns(".env"))
    for file in [*REPO.glob("LICENSE-*"), "/etc/ssl/certs/ca-certificates.crt"]:
        shutil.copy(file, copy)
    shutil.copy(GATEPOST, copy / "gatepost")
    dockerfile = (REPO / "Dockerfile").read_text()
    last_stage = dockerfile[dockerfile.rindex("\nFROM ") :]
    (copy / "Dockerfile").write_text(BUILD_STAGE + last_stage)
    return copy


@pytest.fixture
def project():
    """Makes projects, and takes them down after the test."""
    made = []

    def make(folder, **variables):
        made.append(Project(folder, **variables))
        return made[-1]

    yield make
    for each in made:
        each.down()
