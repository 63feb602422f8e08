"""A search that starts from a method: what it keeps of that method, and where it begins."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gee_jax._analysis.oscillation import STABLE_PHASE
from gee_jax._analysis.report import MethodReport, check_method
from gee_jax._methods.catalogue import get_method
from gee_jax._methods.schedule import schedule
from gee_jax._methods.tableau import Tableau
from gee_jax._series import conditions
from gee_jax._series.stability import stability_interval, stability_polynomial
from gee_jax.search._recipe import MAX_STAGES, Recipe
from gee_jax.search._space import Coefficients

# A condition that holds to this is part of the method's structure.
_HOLDS = 1e-11
# A new stage starts as a copy of the last, with about this much weight moved among y's stages.
_SCATTER = 0.1
# A shorter imaginary interval than this only means that the growth is too slight to measure.
_LEAST_IMAGINARY = 0.5
# The estimate need not follow an oscillation for longer than this, however long the start's does.
_KEPT_PERIODS = 3000.0
# A penalty is always violated a little, so this share of a stability interval counts as all of it.
_KEPT_SHARE = 0.98
# The penalty has a margin of its own, so aiming at this share keeps the real interval as it is.
_AIMED_SHARE = 0.97


class Intervals(NamedTuple):
    """Least stability intervals, on the real axis and on the imaginary one."""

    real: float
    imaginary: float

    @classmethod
    def near(cls, real: float, imaginary: float) -> "Intervals":
        """Slightly shorter intervals than these, but not if that ends below `STABLE_PHASE`."""
        least = STABLE_PHASE if imaginary >= STABLE_PHASE else 0
        return cls(_KEPT_SHARE * real, max(_KEPT_SHARE * imaginary, least))

    def are_met_by(self, method: Tableau | Coefficients) -> bool:
        """Whether the method is stable on both."""
        polynomial = stability_polynomial(method.A, method.U, method.B)
        return all(stability_interval(polynomial, z) >= least for z, least in zip((-1, 1j), self))


class Start(NamedTuple):
    """The method that a search starts from.

    Attributes:
        method: The method.
        kept: The stability that a result must have to count as being as stable as the method.
        recipe: The user's recipe, with the method's structure and properties filled in.
        table: The first point of the search, as the table [A; B; U's second column].
    """

    method: Tableau
    kept: Intervals
    recipe: Recipe
    table: np.ndarray

    @property
    def wanted(self) -> Intervals:
        """The stability that counts as meeting the recipe's objectives."""
        return Intervals.near(self.recipe.real_stability, self.recipe.imaginary_stability)


def start_of(recipe: Recipe) -> Start:
    """Read a recipe's `start`. Its zeros stay zero, and its stages keep their orders."""
    method = get_method(recipe.start)
    _check_fits(recipe, method)
    report, own = check_method(method), Coefficients(*method.coefficients("y-ytilde"))
    added, table = max(recipe.stages - method.stages, 0), own.table
    random = np.random.default_rng(recipe.seed)
    for _ in range(added):
        table = _with_another_stage(table, random)
    stage_orders, imaginary = _stage_orders(own.A, method.order), _kept_imaginary(report)
    own_sharpness = max(Recipe.sharpness, report.error_norm / report.corrected_error_norm)
    filled = dataclasses.replace(
        recipe,
        order=method.order,
        stages=method.stages + added,
        gamma=method.exact.gamma,
        decoupling=method.decoupling,
        unit_abscissae=recipe.unit_abscissae and bool(abs(method.c - 0.5).max() <= 0.5 + _HOLDS),
        max_coefficient=recipe.max_coefficient
        and max(recipe.max_coefficient, 2 * abs(table).max()),
        stage_orders=recipe.stage_orders or stage_orders + stage_orders[-1:] * added,
        frozen=_structural_entries(table) | dict(recipe.frozen),
        sharpness=own_sharpness if recipe.sharpness == Recipe.sharpness else recipe.sharpness,
        real_stability=max(recipe.real_stability, _AIMED_SHARE * report.real_interval),
        imaginary_stability=max(recipe.imaginary_stability, imaginary),
        periods=max(recipe.periods, min(report.periods, _KEPT_PERIODS) * bool(imaginary)),
        **_reuse(method, own),
    )
    return Start(method, Intervals.near(report.real_interval, imaginary), filled, table)


def _check_fits(recipe: Recipe, method: Any) -> None:
    if not isinstance(method, Tableau):
        raise ValueError(f"start is {method.name!r}, a stiff method. Give an explicit one.")
    if not method.stages <= (recipe.stages or method.stages) <= MAX_STAGES:
        raise ValueError(
            f"stages is {recipe.stages or method.stages}, and {method.name} has {method.stages}. "
            f"A search can add stages to its start, up to {MAX_STAGES}, but cannot remove any."
        )
    defaults = Recipe(start=method)
    owns = {"order": method.order, "gamma": method.exact.gamma, "decoupling": method.decoupling}
    for name in (*owns, "companion", "companion_stages", "independent", "fsal", "fsal_stage"):
        if (value := getattr(recipe, name)) not in (getattr(defaults, name), owns.get(name)):
            raise ValueError(
                f"{name} is {value}, but a search takes that from its start, {method.name}. "
                f"Leave {name} out."
            )


def _kept_imaginary(report: MethodReport) -> float:
    """The start's imaginary interval, as far as accurate steps can make use of it."""
    interval = report.imaginary_interval
    return min(interval, STABLE_PHASE) if interval >= _LEAST_IMAGINARY else 0.0


def _with_another_stage(table: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Split the last stage in two, and perturb the copy so that the two can move apart."""
    s = table.shape[1]
    table = np.pad(np.insert(table, s, table[s - 1], axis=0), ((0, 0), (0, 1)))
    table[s + 1 : s + 3, s - 1] /= 2
    table[s + 1 :, s] = table[s + 1 :, s - 1]
    from_y = np.union1d(np.flatnonzero(table[-1, :s] != 1), s - 1)
    weights = random.normal(0, _SCATTER, len(from_y))
    table[s, from_y] += weights
    table[s, 0] -= weights.sum()
    return table


def _structural_entries(table: np.ndarray) -> dict[str, int]:
    """The zeros of A and B, and the stages that start from y or from ỹ alone."""
    s = table.shape[1]
    zeros = [f"A[{i},{j}]" for i, j in np.argwhere(table[:s] == 0) if j < i]
    zeros += [f"B[{i},{j}]" for i, j in np.argwhere(table[s : s + 2] == 0)]
    shares = {f"U[{i},1]": int(x) for i, x in enumerate(table[-1]) if x in (0, 1)}
    return dict.fromkeys(zeros, 0) | shares


def _stage_orders(A: np.ndarray, order: int) -> list[int]:
    phi = conditions.stage_weights(A, order)

    def has_order(stage: int, q: int) -> bool:
        return abs(conditions.stage_order_residuals(A, phi, stage, q)).max() < _HOLDS

    return [
        max((q for q in range(2, order + 1) if has_order(stage, q)), default=0)
        for stage in range(len(A))
    ]


def _reuse(method: Tableau, own: Coefficients) -> dict[str, Any]:
    """The fields of a recipe that keep the stage which the next step reuses as its first."""
    twin = dict(schedule(method.exact).reused).get(0)
    if twin is None or own.U[0, 1] not in (0, 1):
        return {}
    return {"fsal": True, "fsal_stage": twin + 1}
