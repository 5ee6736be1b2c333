"""What the commands in the folder above share. It needs Python 3.9."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

HOME = Path(__file__).resolve().parents[1]
WRAPPER = HOME / "nginx_wrapper.py"
# On the PATH of the registry's image, this comes before the real nginx.
WRAPPER_TARGET = "/usr/local/bin/nginx"
SOCKET_FOLDER = "/run/gatepost"
SOCKET = f"unix:{SOCKET_FOLDER}/gatepost.sock"
BINARY = "/usr/local/bin/gatepost"
CA_TARGET = "/etc/gatepost/database/ca.pem"

VARIABLES = frozenset(
    line
    for line in (HOME / "variables.txt").read_text().splitlines()
    if line and not line.startswith("#")
)


class Failure(Exception):
    """Something that the operator can put right. Its text says how."""


def run_command(main: Callable[[], None]) -> None:
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"{Path(sys.argv[0]).name}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
