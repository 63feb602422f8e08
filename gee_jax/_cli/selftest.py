"""`gee-jax selftest`: are both back ends right on this device, and which is faster?

Each runs in a process of its own, since a faulty GPU kernel takes its process with it. This one
never touches the device, of which JAX would reserve most of the memory.
"""

import argparse
import json
import math
import subprocess
import sys
from typing import Any, NamedTuple

from gee_jax._cli.exercises import EXERCISES, REPORT
from gee_jax._text import table

_BACKENDS = ("xla", "kernel")
# The kernel is advised only if it is this much faster. A smaller gain is within the noise.
_WORTHWHILE = 1.1


class Outcome(NamedTuple):
    """A back end's report on each exercise that it finished, and why it stopped, if it did."""

    reports: dict[str, dict[str, Any]]
    failure: str | None

    @property
    def wrong(self) -> bool:
        """Whether it crashed, hung or erred. Declining to serve is no fault."""
        return bool(self.failure) or any(r.get("right") is False for r in self.reports.values())

    @property
    def right(self) -> bool:
        """Whether it did all exercises right."""
        return not self.wrong and all(report.get("right") for report in self.reports.values())


def add_commands(commands: Any) -> None:
    """Declare the command."""
    parser = commands.add_parser("selftest", help="check and time both back ends on this device")
    parser.add_argument(
        "--trajectories", type=int, help="in each batch (default: 4,099 on a CPU, else 100,003)"
    )
    parser.add_argument(
        "--timeout", type=float, default=900, help="seconds for each back end (default: 900)"
    )
    parser.set_defaults(run=_selftest)


def _command(backend: str, trajectories: int | None) -> list[str]:
    return [sys.executable, "-m", "gee_jax._cli.exercises", backend, str(trajectories or 0)]


def _run(backend: str, options: argparse.Namespace) -> Outcome:
    print(f'Running backend="{backend}" ...', flush=True)
    command = _command(backend, options.trajectories)
    try:
        done = subprocess.run(command, capture_output=True, timeout=options.timeout)
        output, last_words = done.stdout, done.stderr.decode(errors="replace").splitlines()[-3:]
        failure = "\n  ".join([f"ended with status {done.returncode}", *last_words])
    except subprocess.TimeoutExpired as late:
        output, failure = late.stdout or b"", f"did not finish in {options.timeout:g} s"
    lines = output.decode(errors="replace").splitlines()
    found = [json.loads(line.removeprefix(REPORT)) for line in lines if line.startswith(REPORT)]
    reports = {report["name"]: report for report in found}
    return Outcome(reports, None if len(reports) == len(EXERCISES) else failure)


def _cells(report: dict[str, Any] | None) -> list[str]:
    if report is None or "declined" in report:
        return ["not served" if report else "not run", "", ""]
    verdict = "right" if report["right"] else f"WRONG by {report['share']:.2g} tolerances"
    return [verdict, f"{report['first']:.1f} s", f"{1e3 * report['seconds']:.3g} ms"]


def _advice(xla: Outcome, kernel: Outcome) -> str:
    if not (xla.right or kernel.right):
        return "Neither back end is right on this device. Do not use gee-jax on it."
    if not (xla.right and kernel.right):
        return f'Use backend="{"xla" if xla.right else "kernel"}".'
    ratios = [xla.reports[name]["seconds"] / r["seconds"] for name, r in kernel.reports.items()]
    gain = math.prod(ratios) ** (1 / len(ratios))
    best = "kernel" if gain > _WORTHWHILE else "xla"
    return f'Both are right, and the kernel is {gain:.2g} times as fast. Use backend="{best}".'


def _selftest(options: argparse.Namespace) -> int:
    for name in ("trajectories", "timeout"):
        if (value := getattr(options, name)) is not None and not 0 < value < 1e9:
            raise ValueError(f"--{name} is {value}. Give a positive number under a billion.")
    outcomes = {backend: _run(backend, options) for backend in _BACKENDS}
    reports = [report for outcome in outcomes.values() for report in outcome.reports.values()]
    if reports:
        print(f"\n{reports[0]['setting']}\n")
    head = ["problem", *(word for name in _BACKENDS for word in (name, "first call", "time"))]
    rows = [
        [name, *(cell for each in outcomes.values() for cell in _cells(each.reports.get(name)))]
        for name in EXERCISES
    ]
    print(table(head, rows), end="\n\n")
    for reason in dict.fromkeys(report["declined"] for report in reports if "declined" in report):
        print(reason)
    for backend, outcome in outcomes.items():
        if outcome.failure:
            print(f'backend="{backend}" {outcome.failure}')
    print(_advice(*outcomes.values()))
    return int(any(outcome.wrong for outcome in outcomes.values()))
