"""`gee-jax methods` and `gee-jax check`."""

import argparse
from typing import Any

import gee_jax
from gee_jax._analysis.oscillation import rounded_periods
from gee_jax._analysis.report import check_method
from gee_jax._cli.figure import check_plot, figure_file
from gee_jax._methods.catalogue import DEFAULT_METHOD, STIFF_METHOD, list_methods
from gee_jax._text import table


def add_commands(commands: Any) -> None:
    """Declare both commands."""
    listing = commands.add_parser("methods", help="list the catalogue, as the checker finds it")
    listing.add_argument("--markdown", action="store_true", help="print a Markdown table")
    listing.set_defaults(run=_list)
    check = commands.add_parser("check", help="verify a method in exact arithmetic")
    check.add_argument("method", help="a catalogue name or a method's file")
    check.add_argument("--plot", metavar="FILE", help="draw its stability region")
    check.set_defaults(run=_check)


def _list(options: argparse.Namespace) -> int:
    head = ["name", "order", "stages", "evals", "γ", "diagonal", "error of y", "of y + ε"]
    head += ["blind spots", "real interval", "imaginary", "growth", "periods", "abscissae"]
    rows = [
        [
            report.name + (" (default)" if report.name == DEFAULT_METHOD else ""),
            *(report.order, report.stages, report.evals, report.gamma),
            " ".join(name for name, holds in report.decoupled.items() if holds),
            *(f"{norm:.1e}" for norm in (report.error_norm, report.corrected_error_norm)),
            len(report.blind_spots),
            *(f"{reach:.2f}" for reach in (report.real_interval, report.imaginary_interval)),
            f"{report.growth:.0e}" if report.growth else 0,
            rounded_periods(report.periods),
            "{:.2f} to {:.2f}".format(*report.abscissae),
        ]
        for report in map(check_method, list_methods())
    ]
    print(table(head, rows, markdown=options.markdown))
    head = ["stiff method", "order", "stages", "embedded", "interpolant", "L-stable"]
    rows = [
        [
            report.name + (' ("stiff")' if report.name == STIFF_METHOD else ""),
            *(report.order, report.stages, report.embedded_order, report.interpolant_order),
            "yes" if report.l_stable else "no",
        ]
        for report in map(check_method, list_methods(stiff=True))
    ]
    print("\n" + table(head, rows, markdown=options.markdown))
    return 0


def _check(options: argparse.Namespace) -> int:
    if options.plot:
        check_plot(options.plot)
    report = check_method(options.method)
    print(report)
    if options.plot and report.ok:
        with figure_file(options.plot) as ax:
            gee_jax.plot.stability(options.method, ax)
    elif options.plot:
        print(f"{options.plot} was not drawn: correct the claims first.")
    return 0 if report.ok else 1
