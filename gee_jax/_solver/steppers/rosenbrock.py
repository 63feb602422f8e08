"""A Rosenbrock method, with the paper's extrapolation for ε.

y takes the whole step, and a second solution ỹ takes its two halves. For a method of order p, the
error of ỹ is 2⁻ᵖ times that of y, so ε = (ỹ − y)/(1 − 2⁻ᵖ). y is the coarse one because stiffness
can lower the order, and ỹ then still has by far the smaller error.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._series.trees import span_of, trees_of
from gee_jax._solver.arrays import Array, Arrays
from gee_jax._solver.linear.equations import Equations, equations_of
from gee_jax._solver.linear.structure import Structure
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.steppers import instability
from gee_jax._solver.steppers.algebraic import settled
from gee_jax._solver.steppers.interpolation import WithCurvedError
from gee_jax._solver.steppers.protocol import Costs, SignalModel, Start, Trial, advanced
from gee_jax._solver.system import System

# Where each of the three steps starts, and how long it is: the whole, and the halves.
_STARTS, _SHARES = (0.0, 0.0, 0.5), (1.0, 0.5, 0.5)
# Sums of coefficients that are whole numbers come out within this distance of them.
_ROUNDING = 1e-10


class _Stride(NamedTuple):
    """One of the three steps. `slope` is f at its start, and `curve` its interpolant."""

    slope: Array
    increment: Array
    signal: Array
    curve: Arrays
    sign: Array


def _combined(weights: Any, vectors: Arrays, start: Array | None = None) -> Any:
    terms = [x if w == 1 else float(w) * x for w, x in zip(weights, vectors) if w]
    terms = terms if start is None else [start, *terms]
    return reduce(lax.add, terms) if terms else jnp.zeros_like(vectors[0])


def _snapped(values: np.ndarray) -> list[float]:
    return np.where(abs(values - values.round()) < _ROUNDING, values.round(), values).tolist()


@dataclasses.dataclass(frozen=True)
class RosenbrockPair:
    """A `Rosenbrock` method as a stepper.

    Attributes:
        steers: Whether the steps are adaptive.
        by_increment: Whether they are steered by the change in ε.
    """

    method: Rosenbrock
    structure: Structure
    steers: bool
    by_increment: bool

    # y and ỹ never read each other.
    companion_leads = implicit = True
    stability_interval = math.inf

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def order(self) -> int:
        return self.method.order

    @property
    def costs(self) -> Costs:
        has_mass = self.structure.mass_bits is not None
        evals = len(_SHARES) * self.method.stages + (self.steers and not has_mass)
        return Costs(int(has_mass), evals, 0, len(_SHARES), self.structure)

    @cached_property
    def signal_model(self) -> SignalModel:
        order = self.method.claims.embedded_order + 1
        terms = self.method.terms(self.method.exact["e"], order)[span_of(order)].astype(float)
        sizes = [tree.density * tree.symmetry for tree in trees_of(order)]
        return SignalModel(order + self.by_increment, float(np.linalg.norm(terms / sizes)))

    @property
    def signal_ignores_error(self) -> bool:
        return not self.by_increment

    @property
    def interpolate(self) -> WithCurvedError:
        return WithCurvedError(len(self.method.H))

    @property
    def coefficient_count(self) -> int:
        return self.interpolate.error_coefficients + len(self.method.H)

    @cached_property
    def _curve_weights(self) -> np.ndarray:
        """H, for powers of 2·s − 1 in place of those of s."""
        count = len(self.method.H)
        change = [[Fraction(math.comb(r, n), 2**r) for r in range(count)] for n in range(count)]
        return (np.array(change) @ self.method.exact["H"]).astype(float)

    def start(
        self, system: System, problem: Problem[Any], state: Sample, interval: Interval
    ) -> Start:
        if problem.mass is None:
            return Start(state, [])
        return settled(equations_of(system, self.structure, state.ys), problem, state, interval)

    def _stride(
        self, equations: Equations, problem: Problem[Any], y: Array, interval: Interval
    ) -> _Stride:
        """The stages are kept as differences from multiples of the first.

        The large weights then multiply only small numbers, which matters in float32.
        """
        method, system, keep = self.method, equations.system, equations.system.lanes.keep
        gamma, dt = method.gamma, problem.direction * interval.size
        t = system.stage_time(problem, interval, 0)
        matrix = equations.factored(problem, t, y, gamma * dt)
        length = equations.by_row(problem, dt, 1 / gamma)
        weight = equations.by_row(problem, gamma * dt, 1.0)
        slope = equations.slope(problem, t, y)
        push = euler = length * slope
        if system.plan.f.reads_time:
            push = euler + length * (gamma * dt) * equations.in_time(problem, t, y)
        first = keep(equations.solve(matrix, push))
        lag = equations.times_mass(problem, first) - euler
        rest: Arrays = []
        for i, (c, d) in list(enumerate(zip(_snapped(method.c), _snapped(method.d))))[1:]:
            stage = keep(y + _combined([c, *method.A[i, 1:]], [first, *rest]))
            later = equations.slope(problem, system.stage_time(problem, interval, c), stage)
            right = _combined([d - gamma], [lag], weight * (later - slope))
            if rest:
                right += equations.times_mass(problem, _combined(gamma * method.C[i, 1:], rest))
            rest.append(keep(equations.solve(matrix, right)))
        increment = _combined([1, *method.b[1:]], [first, *rest])
        return _Stride(
            slope,
            jnp.where(jnp.isfinite(matrix.sign), increment, jnp.nan),
            _combined(method.e[1:], rest),
            [_combined(row[1:], rest) for row in self._curve_weights],
            matrix.sign,
        )

    def _strides(
        self, equations: Equations, problem: Problem[Any], y: Array, gap: Array, interval: Interval
    ) -> list[_Stride]:
        """The whole step from y, and its halves from y + gap. One loop compiles them all."""

        def stride(offset: Array, shares: Any) -> tuple[Array, _Stride]:
            start, size = interval.start + shares[0] * interval.size, shares[1] * interval.size
            found = self._stride(
                equations, problem, y + offset, interval._replace(start=start, size=size)
            )
            return jnp.where(shares[1] == 1, gap, offset + found.increment), found

        shares = [np.array(x, y.dtype) for x in (_STARTS, _SHARES)]
        _, found = lax.scan(stride, jnp.zeros_like(y), shares)
        return [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(_SHARES))]

    def step(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        reused: list[Arrays],
        interval: Interval,
    ) -> Trial:
        equations, share = equations_of(system, self.structure, state.ys), 1 - 2.0**-self.order
        y, error = map(equations.flat, state)
        whole, early, late = self._strides(equations, problem, y, share * error, interval)
        parts, dt = equations.parts, problem.direction * interval.size
        change = (early.increment + late.increment - whole.increment) * (1 / share)
        bulge = ((early.increment - late.increment) / 2 - whole.curve[0] / 4) * (1 / share)
        # f is no guide to y's motion where large terms in it nearly cancel, so the interpolant is.
        signs, powers = (-1.0) ** np.arange(len(early.curve)), np.arange(len(early.curve))
        rate = 2 / jnp.where(dt == 0, 1, dt)
        slope = _combined(signs, early.curve, early.increment) * rate
        bend = _combined(-4 * signs * (1 + 2 * powers), early.curve) * rate
        strain = strains = None
        if self.steers:
            sign = reused[1][0] if reused else 1
            strain = instability.past_a_pole(
                interval, jnp.minimum(whole.sign * sign, late.sign * sign)
            )
        if strain is not None and problem.mass is None:
            strains = parts(
                instability.growing_modes(equations, problem, y + whole.increment, interval)
            )
            slope = jnp.where(whole.slope == 0, 0, slope)
        after = advanced(system, state, parts(whole.increment), parts(change))
        return Trial(
            instability.kept_from_underflow(state.ys, after) if self.steers else after,
            increment=parts(whole.increment),
            change=parts(change),
            slope=parts(slope),
            bend=parts(bend),
            reused=reused and [parts(slope + bend), reused[1]],
            signal=parts(change if self.by_increment else whole.signal),
            coefficients=partial(self._coefficients, equations, (whole, early, late), bulge),
            halves=(parts(early.signal), parts(late.signal)),
            bulge=parts(bulge),
            strain=strain,
            strains=strains,
        )

    def _coefficients(
        self, equations: Equations, strides: Sequence[_Stride], bulge: Array, _: Interval
    ) -> list[Arrays]:
        whole, *halves = strides
        factor, found = 1 / (1 - 2.0**-self.order), [bulge]
        for side, half in enumerate(halves):
            for own, row in zip(half.curve, _restriction(len(whole.curve), side)):
                found.append(_combined(-row, whole.curve, own) * factor)
        return list(map(equations.parts, [*found, *whole.curve]))


def _restriction(count: int, side: int) -> np.ndarray:
    """The matrix that takes a piece's coefficients to those of the same curve on one half."""
    polynomial = np.polynomial.Polynomial
    on_half, arch, matrix = (
        polynomial([side - 0.5, 0.5]),
        polynomial([1, 0, -1]),
        np.zeros((count, count)),
    )
    for power in range(count):
        # The remainder of the division is the half's chord.
        own = ((1 - on_half**2) * on_half**power // arch).coef
        matrix[: len(own), power] = own
    return matrix
