"""Redraw the figures and check each claim: `python -m experiments.paper.run`."""

import re
import sys
from pathlib import Path

import jax

from experiments.paper import convergence, stepping, tracking
from experiments.paper.tools import add_legend
from gee_jax._files import write_text

DOCS = Path(__file__).parents[2] / "docs"
EXPERIMENTS = [
    tracking.unstable,
    tracking.long_times,
    convergence.orders,
    tracking.principal_error,
    convergence.decoupling,
    stepping.stability,
    stepping.adaptive,
    stepping.prescribed,
    tracking.blind_spot,
    convergence.all_strategies,
]


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    sections, failures = [], 0
    for number, experiment in enumerate(EXPERIMENTS, 1):
        figure, findings = experiment(quick=False)
        image = f"figures/{experiment.__name__}.png"
        add_legend(figure)
        figure.savefig(DOCS / image)
        rows = [f"| {x.claim} | {x.measured}{'' if x.holds else ' **FAILS**'} |" for x in findings]
        title = f"### {number}. {experiment.__doc__}\n\n![{experiment.__doc__}]({image})\n"
        sections.append("\n".join([title, "| claim | measured |", "| --- | --- |", *rows]))
        failures += sum(not finding.holds for finding in findings)
        print(sections[-1], end="\n\n", flush=True)
    page = DOCS / "paper.md"
    results = "\n\n".join(["<!-- results -->", *sections, "<!-- end of results -->"])
    pattern = re.compile("<!-- results -->.*<!-- end of results -->", re.S)
    write_text(page, pattern.sub(lambda _: results, page.read_text()))
    print(f"{failures} claims failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
