"""The project's targets. A ratio is taken within each round, since a machine's speed drifts."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

from .registry import TOPOLOGIES
from .results import Results

PEERS_SEEN = ["envoy-rs256-seen", "haproxy-rs256-seen"]
PEERS_NEW = ["envoy-rs256-new", "haproxy-rs256-new"]

# A row, the rows whose cheapest it is compared with, and the most that it may cost beside that.
CPU_RATIOS = [
    *((row, PEERS_SEEN, 0.5) for row in ["rs256-seen", "cookie", "key"]),
    *((row, ["floor"], 1.5) for row in ["rs256-seen", "cookie", "key"]),
    ("self-signed", ["floor"], 2),
    ("rs256-new", PEERS_NEW, 1 / 1.2),
    ("audited", ["rs256-seen"], 1.2),
    ("directory", ["rs256-seen"], 1.1),
    ("directory-new", ["rs256-new"], 1.1),
    ("large", ["rs256-seen"], 1.1),
    ("large-key", ["key"], 1.1),
]
REGISTRY_CEILINGS = {
    "queries for 50,000 checks": 0,
    "slowest edit, s": 1,
    "slowest logout, s": 1,
    "peak memory, MB": 150,
}
# The most that a study's figure may be. The ratios stand for "about the same" and "flat".
CEILINGS = {
    "store: start-up, s": 5,
    "store: peak memory, MB": 150,
    "store: adding to 50,000 / to 50": 1.25,
    "million: highest reading / first": 1.1,
    **{
        f"registry, {topology}: {figure}": limit
        for topology in TOPOLOGIES
        for figure, limit in REGISTRY_CEILINGS.items()
    },
}


@dataclass
class Verdict:
    what: str
    value: float
    target: str
    met: bool


def at_most(what: str, value: float, limit: float) -> Verdict:
    return Verdict(what, value, f"at most {limit:.3g}", value <= limit)


def judge(results: Results) -> Iterator[Verdict]:
    """A verdict for each target whose rows were all run."""
    rows = results.rows
    for name, others, limit in CPU_RATIOS:
        if {name, *others} <= rows.keys():
            rounds = zip(*(rows[row].samples for row in [name, *others]), strict=True)
            ratio = median(
                ours.cpu_microseconds / min(each.cpu_microseconds for each in theirs)
                for ours, *theirs in rounds
            )
            base = others[0] if len(others) == 1 else "best peer"
            yield at_most(f"CPU time, {name} / {base}", ratio, limit)
    if {"nginx-gatepost", "nginx-empty"} <= rows.keys():
        pairs = zip(rows["nginx-gatepost"].samples, rows["nginx-empty"].samples)
        ratio = median(ours.per_second / empty.per_second for ours, empty in pairs)
        what = "Throughput, nginx-gatepost / nginx-empty"
        yield Verdict(what, ratio, "at least 0.85", ratio >= 0.85)
    if "rs256-seen" in rows:
        yield at_most("Idle memory, MB", rows["rs256-seen"].idle_megabytes, 15)
    for name, limit in CEILINGS.items():
        if name in results.figures:
            yield at_most(name, results.figures[name], limit)
