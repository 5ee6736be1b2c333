"""The hardware and the versions behind a run's figures."""

import os
import platform
import re
import subprocess
from pathlib import Path


def describe(binary: Path) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return {
        "CPU": f"{model[1] if model else platform.machine()}, {cores} cores",
        "Linux": platform.release(),
        "Load average at the start": f"{os.getloadavg()[0]:.1f}",
        "gatepost": _version(str(binary), "--version"),
        "nginx": _version("nginx", "-v"),
        "Envoy": _version("envoy", "--version"),
        "HAProxy": _version("haproxy", "-v"),
        "MongoDB": _version("mongod", "--version"),
    }


def _version(*command: str) -> str:
    printed = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    found = re.search(r"\d+\.\d+\.\d+", printed)
    return found[0] if found else "unknown"
