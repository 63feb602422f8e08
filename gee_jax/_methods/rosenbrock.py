"""A stiff method: its coefficients, and what they truly satisfy."""

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gee_jax._methods.exact import MAX_ORDER, MAX_STAGES, largest
from gee_jax._methods.numbers import exact, exact_matrix, exact_vector, is_list, whole_number
from gee_jax._series import rosenbrock as series
from gee_jax._series.trees import trees_up_to

# Published coefficients have 16 digits and reach into the hundreds, and their products cancel.
TOLERANCE = 1e-10
# |R| is sampled at this many points of the imaginary axis, from 1e-3/γ to 1e6/γ.
_SAMPLES = 20_000


class Orders(NamedTuple):
    """Those of the solution, of the embedded one, and of the interpolant."""

    order: int
    embedded_order: int
    interpolant_order: int


class Findings(NamedTuple):
    """What is true of a method.

    Attributes:
        residual: The largest violation of the conditions for the orders that it claims.
        peak, at_infinity: The largest |R| on the imaginary axis, and its limit far from zero.
        stiffly_accurate: Whether the last stage is a step of Newton's method onto the solution.
    """

    orders: Orders
    residual: float
    peak: float
    at_infinity: float
    stiffly_accurate: bool

    @property
    def l_stable(self) -> bool:
        """With γ > 0, R has no pole on the left, and so is largest there on the axis."""
        return self.peak <= 1 + TOLERANCE and self.at_infinity <= TOLERANCE


class Rosenbrock:
    """A Rosenbrock method for M·y' = f, with J = ∂f/∂y at the start of the step:

        (M/(γ·Δt) − J)·kᵢ = f(t + cᵢ·Δt, y + Σ Aᵢⱼ·kⱼ) + M·Σ Cᵢⱼ·kⱼ/Δt + dᵢ·Δt·∂f/∂t

    A step adds b·k to y, and e·k estimates its error. At a fraction s of it, y lies
    s·(1 − s)·Σ sʳ·(H·k)ᵣ off the chord. c and d follow from the rest.
    """

    def __init__(self, fields: dict[str, Any]) -> None:
        self.name, self.source = str(fields["name"]), fields.get("source", "")
        self.claims = Orders(*(whole_number(fields[k], k, 1, MAX_ORDER) for k in Orders._fields))
        self.order = self.claims.order
        self.exact = _parse(fields)
        self.gamma, self.stages = float(self.exact["gamma"]), len(self.exact["A"])
        self.A, self.C, self.b, self.e, self.H = (self.exact[k].astype(float) for k in "ACbeH")
        self._mixing = _mixing(self.exact["gamma"], self.exact["C"])
        self._alpha = self.exact["A"] @ self._mixing
        self.c, self.d = (x.sum(axis=1).astype(float) for x in (self._alpha, self._mixing))
        arrays = (self.A, self.C, self.b, self.e, self.H)
        self._key = (self.claims, self.gamma, *(a.tobytes() for a in arrays))

    def terms(self, weights: np.ndarray, order: int) -> np.ndarray:
        """The coefficient in weights·k of each tree up to this order, times its density."""
        phi = series.stage_weights(self._alpha, self._alpha + self._mixing, order)
        return (phi @ (weights @ self._mixing)) * [tree.density for tree in trees_up_to(order)]

    def growth(self, z: np.ndarray) -> np.ndarray:
        """The stability function R at complex z."""
        beta, weights = self._alpha + self._mixing, self.exact["b"] @ self._mixing
        return series.growth(beta.astype(float), weights.astype(float), z)

    def _misses(self, weights: np.ndarray, fraction: Fraction, order: int) -> np.ndarray:
        """For each order from 1, how far weights·k is from the solution at this fraction."""
        sizes = np.array([tree.order for tree in trees_up_to(order)])
        misses = self.terms(weights, order) - [fraction ** int(n) for n in sizes]
        return np.array([largest(misses[sizes == n]) for n in range(1, order + 1)])

    @cached_property
    def findings(self) -> Findings:
        """The orders in exact arithmetic, and the stability from samples of R."""
        A, b, e, H = (self.exact[key] for key in "AbeH")
        most = max(self.claims) + 1
        count = max(len(H) + 2, most) + 1
        between = [
            self._misses(s * b + s * (1 - s) * sum(s**r * row for r, row in enumerate(H)), s, most)
            for s in (Fraction(i, count) for i in range(1, count))
        ]
        misses = [*(self._misses(w, Fraction(1), most) for w in (b, b - e)), np.max(between, 0)]
        # As z grows, the stages tend to the solution of (I + A)·k = −y.
        limit: list[Any] = []
        for row in A:
            limit.append(-1 - sum(a * k for a, k in zip(row, limit)))
        with np.errstate(all="ignore"):
            peak = abs(self.growth(1j * np.geomspace(1e-3, 1e6, _SAMPLES) / self.gamma)).max()
        return Findings(
            Orders(*([*(each <= TOLERANCE), False].index(False) for each in misses)),
            max(each[:claimed].max() for each, claimed in zip(misses, self.claims)),
            float(peak),
            largest(np.array([1 + b @ np.array(limit)])),
            largest(b - A[-1] - np.eye(len(b), dtype=int)[-1]) <= TOLERANCE,
        )

    @property
    def false_claims(self) -> list[str]:
        """A sentence for each claim that does not hold. Every stiff method claims L-stability."""
        found = self.findings
        faults = [
            f"{key} is {claimed}, but the coefficients have {true}"
            for key, claimed, true in zip(Orders._fields, self.claims, found.orders)
            if true < claimed or (true > claimed and key == "embedded_order")
        ]
        if not found.l_stable:
            faults.append(
                f"it is not L-stable: |R| reaches {found.peak:.6g} on the imaginary axis, and "
                f"{found.at_infinity:.3g} at infinity"
            )
        return faults

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rosenbrock) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<Rosenbrock {self.name}: order {self.order}, {self.stages} stages>"


def _parse(fields: dict[str, Any]) -> dict[str, Any]:
    for key in "AH":
        if not is_list(fields[key]):
            raise ValueError(f"{key} is {fields[key]!r:.60}. Give a matrix, as a list of rows.")
    s = whole_number(len(fields["A"]), "the number of stages (rows of A)", 1, MAX_STAGES)
    degree = whole_number(len(fields["H"]), "the number of rows of H", 1, MAX_ORDER)
    parsed: dict[str, Any] = {key: exact_matrix(fields[key], key, (s, s)) for key in "AC"}
    for key, matrix in parsed.items():
        for i, j in zip(*np.nonzero(np.triu(matrix != 0))):
            raise ValueError(
                f"{key}[{i}][{j}] is {matrix[i, j]}. Make {key} zero on and above the diagonal."
            )
    gamma = exact(fields["gamma"], "gamma")
    if gamma <= 0:
        raise ValueError(f"gamma is {gamma}. Give the method's diagonal entry, which is above 0.")
    vectors = {key: exact_vector(fields[key], key, s) for key in "be"}
    return parsed | vectors | {"gamma": gamma, "H": exact_matrix(fields["H"], "H", (degree, s))}


def _mixing(gamma: Fraction, C: np.ndarray) -> np.ndarray:
    """Γ = (I/γ − C)⁻¹, which takes the classical form's stages to k."""
    mixing = np.eye(len(C), dtype=int).astype(object)
    for i, row in enumerate(C):
        mixing[i] = gamma * (mixing[i] + row[:i] @ mixing[:i])
    return mixing
