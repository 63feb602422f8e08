"""What to search for: the recipe, and its TOML file."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from gee_jax._files import PathLike, check_keys, check_version, read_text, suggestion
from gee_jax._methods.numbers import (
    as_text,
    exact,
    exact_matrix,
    is_list,
    syntax_advice,
    whole_number,
)
from gee_jax._methods.tableau import Tableau
from gee_jax._series.conditions import DECOUPLING_LEVELS
from gee_jax.search._companion import companion_named

VERSION = 1
MAX_ORDER = 8
MAX_STAGES = 24
_DEFAULT_BOUND = 20.0
_MAX_BYTES = 1 << 20
_ENTRY = re.compile(r"([AUB])\[(\d{1,4}),(\d{1,4})\]")
_WHOLE_NUMBERS = {
    "order": (1, MAX_ORDER),
    "stages": (1, MAX_STAGES),
    "stability_order": (0, 2 * MAX_ORDER + 6),
    "companion_stages": (0, MAX_STAGES),
    "fsal_stage": (0, MAX_STAGES),
    "seed": (0, 2**63 - 1),
    "starts": (1, 10**6),
    "adam_steps": (0, 10**5),
    "newton_steps": (1, 10**5),
    "pick": (1, 64),
    "finalists": (1, 64),
}
_SIZES = (
    "accuracy",
    "coupling",
    "sharpness",
    "visibility",
    "real_stability",
    "imaginary_stability",
    "periods",
    "max_coefficient",
    "goal",
    "variation",
)
_KINDS: tuple[tuple[str, Any, str], ...] = (
    *(
        (name, bool, "true or false")
        for name in ("unit_abscissae", "fsal", "independent", "freeze_companion")
    ),
    *((name, str, "text") for name in ("name", "decoupling", "companion")),
    *(
        (name, list | tuple, "a list of whole numbers")
        for name in ("stage_orders", "linear_orders")
    ),
    ("frozen", Mapping, 'a table such as {"A[1,0]" = "1/2"}'),
    ("problems", list | tuple, 'a list such as ["detest", "model.py:f"]'),
)
# Below this, float64 gives no reference to measure an error against.
_TIGHTEST_GOAL = 1e-12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """A request for a method. Constraints are met or the search fails; objectives rank the rest.

    Attributes:
        order, stages: The order of y, at most 8, and the number of stages, at most 24.
        start: A method to improve, in place of random starts: "default", another name, a file or a
            `Tableau`. It decides the order, and the stages unless more are asked for.
        name: The method's name.
        gamma: The ratio of the companion's leading error to y's.
        decoupling: "none", "BU", "BAU" or "full": how far the two errors are kept apart.
        stability_order: det(exp(z)·I − R(z)) vanishes to this order.
        linear_orders: The least orders of y and of the companion on linear problems.
        unit_abscissae: Whether all stages lie within the step.
        max_coefficient: A bound on all entries; 0 for none. By default 20, or twice a companion's.
        fsal, fsal_stage: Whether a stage is the next step's first, and which, counted from 1. By
            default that is the last, or the companion's last.
        companion_stages: The first so many stages form the companion's own Runge-Kutta method.
        independent: Whether the other stages form y's own, and read none of those.
        companion: A published pair to be that method: "verner9", "prince_dormand8" or
            "dormand_prince5". It sets `fsal` and `companion_stages`.
        freeze_companion: If false, the search only starts from that pair.
        stage_orders: The order of each stage.
        frozen: Entries of A, U and B in y-ỹ form, such as {"A[1,0]": "1/2"}.
        accuracy: The weight of the companion's error. Zero turns this or any objective off.
        coupling: The weight of leaks between the two solutions at higher orders.
        sharpness: The wanted ratio of y's error to the companion's.
        visibility: The least share of y's error on each tree, against blind spots.
        real_stability, imaginary_stability: The stability intervals to aim for.
        periods: For how many periods of an undamped oscillation the estimate is to follow the
            error. With it, `imaginary_stability` allows no growth at all.
        spectrum: Values of Δt·λ to be stable at.
        seed, starts: The random starts. Their number is rounded up to whole rounds.
        adam_steps, newton_steps: The iterations of the two phases. From a `start`, there is only
            the second.
        problems: Built-in problems, "detest" for that whole set, or models such as "model.py:f".
            The best methods are run on them, and ranked by how they do. A `start` is tuned on them.
        goal: The true error at which their calls of f are compared.
        variation: The share by which y0 and the parameters vary while a `start` is tuned.
        finalists: How many are run.
        pick: The rank of the candidate to take.

    Example:
        >>> from gee_jax.search import Recipe
        >>> Recipe(order=3, stages=5, gamma="1/2").gamma
        Fraction(1, 2)
    """

    order: int = 0
    stages: int = 0
    start: Any = ""
    name: str = ""

    # Constraints, which the result meets or the search fails.
    gamma: Any = 0
    decoupling: str = "full"
    stability_order: int = 0
    linear_orders: Sequence[int] = ()
    unit_abscissae: bool = True
    max_coefficient: float = _DEFAULT_BOUND
    fsal: bool = False
    fsal_stage: int = 0
    companion_stages: int = 0
    independent: bool = False
    companion: str = ""
    freeze_companion: bool = True
    stage_orders: Sequence[int] = ()
    frozen: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    # Objectives, which rank the methods that meet the constraints. Zero turns one off.
    accuracy: float = 1.0
    coupling: float = 1.0
    sharpness: float = 3.0
    visibility: float = 0.1
    real_stability: float = 2.0
    imaginary_stability: float = 0.0
    periods: float = 0.0
    spectrum: Sequence[Any] = ()

    # Effort.
    seed: int = 0
    starts: int = 2048
    adam_steps: int = 150
    newton_steps: int = 200

    # The choice among the best.
    problems: Sequence[str] = ()
    goal: float = 1e-9
    variation: float = 0.05
    finalists: int = 8
    pick: int = 1

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.start, str | os.PathLike | Tableau):
            raise ValueError(f"start is {self.start!r:.60}. Give a method's name or file.")
        for name, (low, high) in _WHOLE_NUMBERS.items():
            low = 0 if self.start and name in ("order", "stages") else low
            put(name, whole_number(getattr(self, name), name, low, high))
        # A start supplies these two, and is not read until the search runs.
        order, stages = self.order or MAX_ORDER, self.stages or MAX_STAGES
        for name in ("companion_stages", "fsal_stage"):
            whole_number(getattr(self, name), name, 0, stages)
        for name in _SIZES:
            put(name, float(exact(getattr(self, name), name)))
            if name == "variation" and not 0 <= self.variation < 1:
                raise ValueError(
                    f"variation is {self.variation}. Give a share below 1, such as 0.05."
                )
            if not 0 <= getattr(self, name) <= 1e6:
                raise ValueError(f"{name} is {getattr(self, name)}. Give a number from 0 to 1e6.")
        for name, kind, wanted in _KINDS:
            if not isinstance(getattr(self, name), kind):
                raise ValueError(f"{name} is {getattr(self, name)!r:.60}. Give {wanted}.")
        if self.decoupling not in DECOUPLING_LEVELS:
            choices = suggestion(self.decoupling, DECOUPLING_LEVELS)
            raise ValueError(f"decoupling is {self.decoupling!r}. {choices}")
        put("gamma", exact(self.gamma, "gamma"))
        if self.gamma == 1:
            raise ValueError("gamma is 1, which makes both errors equal. Use any other value.")
        whole_number(len(self.stage_orders), "the length of stage_orders", 0, stages)
        orders = (whole_number(q, "a stage order", 0, order) for q in self.stage_orders)
        put("stage_orders", tuple(orders))
        for key, value in self.frozen.items():
            entry_of(key, value, stages)
        put("frozen", {key: as_text(exact(value, key)) for key, value in self.frozen.items()})
        put("spectrum", _points(self.spectrum))
        put("name", self.name or ("tuned" if self.start else f"order{order}_stages{stages}"))
        put("problems", tuple(map(str, self.problems)))
        if len(self.linear_orders) not in (0, 2):
            raise ValueError(
                f"linear_orders is {self.linear_orders}. Give y's and the companion's."
            )
        put(
            "linear_orders",
            tuple(whole_number(q, "a linear order", 0, stages) for q in self.linear_orders),
        )
        if not _TIGHTEST_GOAL <= self.goal <= 1e-2:
            raise ValueError(f"goal is {self.goal}. Give an error from {_TIGHTEST_GOAL} to 0.01.")
        if self.companion and not self.start:
            vars(self).update(fsal=True, fsal_stage=0, companion_stages=self._checked_companion())
        if self.independent and not self.start and not 0 < self.companion_stages < self.stages:
            raise ValueError("independent is true. Give companion_stages, fewer than stages.")

    def _checked_companion(self) -> int:
        """Its stages, with the one that the next step reuses."""
        pair = companion_named(self.companion)
        # Two further stages carry y − ỹ to second order, which is what full decoupling asks.
        fewest = pair.used + 3
        if (self.order, self.gamma, self.independent) != (
            pair.order - 1,
            0,
            False,
        ) or self.stages < fewest:
            raise ValueError(
                f"companion is {self.companion!r}. With it, give order = {pair.order - 1} and at "
                f"least {fewest} stages, and leave out gamma and independent."
            )
        largest = float(abs(pair.A).max())
        if self.max_coefficient == _DEFAULT_BOUND:
            vars(self).update(max_coefficient=max(_DEFAULT_BOUND, round(2 * largest)))
        if 0 < self.max_coefficient < largest:
            raise ValueError(
                f"max_coefficient is {self.max_coefficient:g}, but {self.companion} has an entry "
                f"of {largest:.3g}. Raise it."
            )
        return pair.used + 1

    def as_dict(self) -> dict[str, Any]:
        """The recipe as plain data, which `Recipe(**data)` reads back."""
        return dataclasses.asdict(self) | {
            "start": self.start.name if isinstance(self.start, Tableau) else os.fspath(self.start),
            "gamma": as_text(self.gamma),
            **{
                key: list(getattr(self, key))
                for key in ("stage_orders", "linear_orders", "problems")
            },
            "spectrum": [list(point) for point in self.spectrum],
        }


def _points(spectrum: Any) -> tuple[tuple[float, ...], ...]:
    if not is_list(spectrum) or len(spectrum) > 1000:
        raise ValueError(f"spectrum is {spectrum!r:.60}. Give up to 1000 [real, imaginary] pairs.")
    pairs = [(z.real, z.imag) if isinstance(z, complex | float | int) else z for z in spectrum]
    return tuple(
        map(tuple, exact_matrix(pairs, "spectrum", (len(pairs), 2)).astype(float).tolist())
    )


def entry_of(key: str, value: Any, stages: int) -> tuple[tuple[int, int], Fraction]:
    """Where a frozen entry stands in the table [A; B; U's second column], and its value there."""
    match = _ENTRY.fullmatch(str(key).replace(" ", "").upper())
    if match:
        matrix, i, j = match[1], int(match[2]), int(match[3])
        number = exact(value, key)
        if matrix == "A" and i < stages and j < i:
            return (i, j), number
        if matrix == "B" and i < 2 and j < stages:
            return (stages + i, j), number
        if matrix == "U" and i < stages and j < 2:
            return (stages + 2, i), number if j else 1 - number
    raise ValueError(
        f"frozen has the entry {key!r}. Name entries like A[2,0], U[2,1] or B[0,2], counted from "
        f"0, within {stages} stages, and for A below the diagonal."
    )


def load_recipe(path: PathLike, **overrides: Any) -> Recipe:
    """Read a TOML recipe.

    Args:
        path: The file.
        overrides: Fields of `Recipe`, which replace the file's.
    """
    text = read_text(path, _MAX_BYTES)
    try:
        fields = tomllib.loads(text, parse_float=_float) | overrides
        check_version(fields.pop("version", VERSION), VERSION, "the recipe")
        known = [field.name for field in dataclasses.fields(Recipe)]
        required = () if "start" in fields else ("order", "stages")
        check_keys(fields, [*known, "version"], "the recipe", required=required)
        return Recipe(**fields)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+), column (\d+)", str(error))
        advice = syntax_advice(text, *map(int, place.groups())) if place else "Correct it."
        raise ValueError(f"{path} is not valid TOML: {error}. {advice}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _float(text: str) -> Fraction:
    return exact(text.replace("_", ""), "a number")
