"""Measures what a check costs gatepost and its peers, on loopback.

It fails if any answer is not 200. A missed target is reported, and is no failure.
"""

import argparse
import json
import signal
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

from . import directory, machine, million, registry, report
from .lab import ROOT, Failure, Lab, open_lab, progress
from .results import Measured, Results
from .rows import ROWS, Row

# Measurements that are not rounds of load.
STUDIES = {
    "store": directory.study,
    "million": million.study,
    "registry": registry.study,
}
NAMES = [row.name for row in ROWS] + list(STUDIES)


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def matching(pattern: str) -> list[str]:
    if names := [name for name in NAMES if fnmatchcase(name, pattern)]:
        return names
    raise argparse.ArgumentTypeError(f"{pattern!r} is none of: {', '.join(NAMES)}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description=__doc__, epilog=f"rows: {', '.join(NAMES)}"
    )
    add = parser.add_argument
    add("rows", nargs="*", type=matching, help="names, or patterns such as '*rs256*'")
    add("--rounds", type=positive, default=7, help="turns of each row (default 7)")
    add("--seconds", type=positive, default=1, help="length of a turn (default 1)")
    add("--binary", type=Path, help="measure this gatepost, and build nothing")
    add("--json", type=Path, metavar="FILE", help="also write every sample there")
    add("--chart", type=Path, metavar="FILE", help="also write an SVG chart there")
    return parser.parse_args()


def build() -> Path:
    command = ["cargo", "build", "--release", "--locked"]
    command += ["--message-format=json-render-diagnostics"]
    messages = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
    return Path(next(each["executable"] for each in messages if each.get("executable")))


def measure(lab: Lab, rows: list[Row], results: Results) -> None:
    loads = {}
    for row in rows:
        progress(f"starting {row.name}")
        load = loads[row.name] = row.start(lab)
        results.rows[row.name] = Measured(row.label, idle_megabytes=load.megabytes())
        results.rows[row.name].warm_up = load.warm_up()
    # A user's first match is written to the store, once in their life.
    if {"directory-new", "rs256-new"} <= loads.keys():
        results.figures["first match: warm-up of directory-new / of rs256-new"] = (
            results.rows["directory-new"].warm_up / results.rows["rs256-new"].warm_up
        )
    for number in range(results.rounds if rows else 0):
        progress(f"round {number + 1} of {results.rounds}")
        # Every other round runs backwards, so that a drift favours no row.
        for name in reversed(loads) if number % 2 else loads:
            try:
                results.rows[name].samples.append(loads[name].run(results.seconds))
            except Failure as failure:
                raise Failure(f"{name}: {failure}") from None
            results.rows[name].megabytes = loads[name].megabytes()


def main() -> None:
    arguments = parse_arguments()
    chosen = {name for names in arguments.rows for name in names} or set(NAMES)
    binary = arguments.binary.resolve() if arguments.binary else build()
    results = Results(machine.describe(binary), arguments.rounds, arguments.seconds)
    with open_lab(binary) as lab:
        measure(lab, [row for row in ROWS if row.name in chosen], results)
        for name, study in STUDIES.items():
            if name in chosen:
                progress(f"studying {name}")
                results.figures.update(study(lab))
    print(report.as_text(results))
    if arguments.json:
        arguments.json.write_text(report.as_json(results), encoding="utf-8")
    if arguments.chart:
        arguments.chart.write_text(report.as_chart(results), encoding="utf-8")


if __name__ == "__main__":
    # As an exception, it unwinds and stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (Failure, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")
