"""`gee-jax search`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from gee_jax._files import check_apart, check_writable
from gee_jax._methods.file import save_method
from gee_jax._series.conditions import DECOUPLING_LEVELS

_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_FIELDS: dict[str, dict[str, Any]] = {
    "start": {"metavar": "METHOD", "help": "a method to improve: default, another name, or a file"},
    "order": {"type": int, "help": "the order of y"},
    "stages": {"type": int, "help": "the number of stages"},
    "name": {"help": "the method's name"},
    "gamma": {"help": "the ratio of the leading errors of ỹ and y, such as 1/2 (default: 0)"},
    "decoupling": {"choices": list(DECOUPLING_LEVELS), "help": "(default: full)"},
    "stability_order": {"type": int, "help": "the least stability order"},
    "fsal": _SWITCH | {"help": "reuse a stage as the next step's first"},
    "unit_abscissae": _SWITCH | {"help": "keep the abscissae in [0, 1] (default: yes)"},
    "max_coefficient": {"help": "a bound on all coefficients (default: 20)"},
    "real_stability": {"help": "the real stability interval to aim for (default: 2)"},
    "imaginary_stability": {"help": "the imaginary stability interval to aim for"},
    "periods": {"help": "the periods of an oscillation for which the estimate is to last"},
    "companion": {"help": "a published pair to build on, such as verner9"},
    "problems": {
        "nargs": "+",
        "metavar": "MODEL",
        "help": "tune and rank methods on these: detest, a built-in problem, or model.py:f",
    },
    "goal": {"help": "the true error at which they are compared (default: 1e-9)"},
    "variation": {"help": "the share by which tuning varies y0 and args (default: 0.05)"},
    "pick": {"type": int, "help": "the rank of the candidate to write (default: 1)"},
    "seed": {"type": int, "help": "(default: 0)"},
    "starts": {"type": int, "help": "the number of random starts (default: 2048)"},
}


def add_commands(commands: Any) -> None:
    """Declare the command."""
    parser = commands.add_parser("search", help="find a new method")
    parser.add_argument("recipe", nargs="?", help="a TOML recipe; options replace its values")
    parser.add_argument("--out", metavar="FILE", required=True, help="the tableau file to write")
    for name, settings in _FIELDS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **settings)
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="where to keep finished work (default: OUT.checkpoint, removed at the end)",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(run=_search)


def _search(options: argparse.Namespace) -> int:
    from gee_jax.search import NoMethodFound, Recipe, find_method, load_recipe

    given = {name: value for name in _FIELDS if (value := getattr(options, name)) is not None}
    if not (options.recipe or options.start or {"order", "stages"} <= given.keys()):
        raise ValueError(
            "there is no recipe. Give a recipe file, or --start, or both --order and --stages."
        )
    recipe = load_recipe(options.recipe, **given) if options.recipe else Recipe(**given)
    checkpoint = Path(options.checkpoint or f"{options.out}.checkpoint")
    check_writable(options.out)
    start = recipe.start if Path(recipe.start).is_file() else None
    inputs = {"the recipe": options.recipe, "--start": start}
    check_apart(inputs | {"--out": options.out, "--checkpoint": checkpoint})
    try:
        result = find_method(recipe, checkpoint=checkpoint, progress=not options.quiet)
    except NoMethodFound as failure:
        print(f"gee-jax: {failure}", file=sys.stderr)
        status = 1
    else:
        save_method(result.method, options.out)
        print(f"{result}\nWrote number {recipe.pick}, verified, to {options.out}")
        status = 0
    if not options.checkpoint:
        checkpoint.unlink(missing_ok=True)
    return status
