"""Finds out which release of the registry a stack runs."""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
from pathlib import Path

# The version in an image whose build was told none.
UNSET_VERSION = "1.0.0"


def parse(text: str) -> str | None:
    """Reads `1.30.0` or `v1.0.22-p1`. A build between two releases, such as `1.29.0-5-gabc-main`, is neither."""
    found = re.fullmatch(r"v?(\d+\.\d+\.\d+)(-p\d+)?", text)
    return found[1] if found else None


def argument(text: str) -> str:
    release = parse(text)
    if not release:
        raise argparse.ArgumentTypeError(f"{text!r} is not a release such as 1.30.0")
    return release


def of_image(image: str) -> str | None:
    return parse(image.partition("@")[0].rpartition(":")[2])


def in_part(part: str) -> str | None:
    """The release that an earlier run wrote into the override file."""
    found = re.search(r'GATEPOST_REGISTRY__RELEASE: "([\d.]+)"', part)
    return found[1] if found else None


def checkout_tag() -> str:
    # Without its own .git, the folder may lie inside some other repository.
    if not (Path(".git").exists() and shutil.which("git")):
        return ""
    command = ["git", "describe", "--tags", "--exact-match"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout.strip()


def detect(running_version: str | None, image: str | None) -> tuple[str | None, str]:
    """The release, if it is certain, and what was looked at. `image` is None if the registry is built from the checkout."""
    if running_version and running_version != UNSET_VERSION:
        return parse(running_version), f"the running registry is {running_version}"
    if image:
        return of_image(image), f"the registry's image is {image}"
    if tag := checkout_tag():
        return parse(tag), f"the checkout is at the tag {tag}"
    return None, "the checkout is at no tag"
