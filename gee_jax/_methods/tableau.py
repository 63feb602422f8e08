"""The `Tableau`: one general linear method with a global error estimate."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gee_jax._files import check_keys
from gee_jax._methods.embedded import check_embedded, derive_embedded
from gee_jax._methods.exact import MAX_STAGES, checked_claims, false_claims, parse
from gee_jax._methods.interpolant import Interpolant, check_interpolant, derive_interpolant
from gee_jax._methods.numbers import exact_matrix, exact_vector, is_list, whole_number
from gee_jax._methods.schedule import schedule


class Tableau:
    """An explicit general linear method that advances y and its global error ε.

    In y-ε form, with kᵢ = f(t + cᵢ·Δt, Yᵢ):

        Yᵢ = y + U[i, 1]·ε + Δt·Σⱼ A[i, j]·kⱼ,    (y, ε) += Δt·B·k

    The claims `order`, `gamma` and `decoupling` are verified in exact arithmetic.

    Args:
        A, U, B: s × s, s × 2 and 2 × s. Entries are numbers, fractions or text such as "1/3".
        order: The order of y. That of y + ε is one higher.
        gamma: The ratio of ỹ's leading error to y's. Any value but 1.
        form: "y-eps" or "y-ytilde": the form that A, U and B are given in.
        decoupling: "BU", "BAU" or "full". "none" admits a method whose estimate may not converge.
        embedded, interpolant: Weights for step control and for output. Derived if left out.
        name: What to call it.
        source: Where the method comes from: a citation, or a search's recipe.

    Attributes:
        A, U, B, c: float64 arrays in y-ε form.
        exact: `A`, `U`, `B` and `gamma` as fractions, in y-ε form.

    Example:
        >>> import gee_jax as gee
        >>> method = gee.Tableau(
        ...     A=[[0, 0, 0], [1, 0, 0], ["1/4", "1/4", 0]],
        ...     U=[[1, 0], [1, 10], [1, -1]],
        ...     B=[["1/12", "1/12", "5/6"], ["1/12", "1/12", "-1/6"]],
        ...     order=2,
        ... )
        >>> method.stages
        3
    """

    def __init__(
        self,
        A: Any,
        U: Any,
        B: Any,
        *,
        order: int,
        gamma: Any = 0,
        form: str = "y-eps",
        decoupling: str = "BU",
        name: str = "custom",
        embedded: Any = None,
        interpolant: Mapping[str, Any] | None = None,
        source: Any = "",
    ) -> None:
        self.name = str(name)
        self.source = source
        self.order, self.decoupling = checked_claims(order, decoupling)
        self.exact = parse(A, U, B, gamma, form)
        if faults := false_claims(self.exact, self.order, self.decoupling):
            raise ValueError(
                f"the tableau {self.name!r} is inconsistent: {'; '.join(faults)}. Correct the "
                "coefficients (decimals need 16 digits) or the claim."
            )
        self.A, self.U, self.B = map(_floats, self.exact[:3])
        self.c = _floats(self.exact.A.sum(axis=1))
        self.gamma = float(self.exact.gamma)
        self.stages = len(self.A)
        self._embedded = None if embedded is None else self._read_embedded(embedded)
        self._interpolant = None if interpolant is None else self._read_interpolant(interpolant)
        arrays = (self.A, self.U, self.B, self._embedded, *(self._interpolant or ()))
        self._key = (self.order, self.gamma, *(a if a is None else a.tobytes() for a in arrays))

    def coefficients(
        self, form: str = "y-eps", *, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, U and B in the form "y-eps" or "y-ytilde", as floats or as fractions."""
        A, U, B = self.exact.in_form(form)
        return (A, U, B) if exact else (_floats(A), _floats(U), _floats(B))

    @cached_property
    def evals(self) -> int:
        """Calls of f in a step, with unused and reused stages left out."""
        return schedule(self.exact).evals

    @cached_property
    def embedded(self) -> np.ndarray | None:
        """The weights d of the step controller's signal Δt·d·k; None if the method has none."""
        if self._embedded is not None:
            return self._embedded
        stages = list(schedule(self.exact).stages)
        return derive_embedded(self.A, self.U[:, 1], self.B, self.order, stages)

    @cached_property
    def interpolant(self) -> Interpolant:
        """The further stages and the weights that give output between steps."""
        stages = list(schedule(self.exact).stages)
        return self._interpolant or derive_interpolant(
            self.A, self.U[:, 1], self.B, self.order, stages
        )

    def _read_embedded(self, embedded: Any) -> np.ndarray:
        weights = _floats(exact_vector(embedded, "embedded", self.stages))
        check_embedded(weights, self.A, self.U[:, 1], self.order)
        return weights

    def _read_interpolant(self, given: Any) -> Interpolant:
        if not isinstance(given, Mapping) or not all(map(is_list, given.values())):
            raise ValueError(
                f"interpolant is {given!r:.60}. Give the lists 'stages' and 'weights'."
            )
        check_keys(given, Interpolant._fields, "interpolant", required=Interpolant._fields)
        extra = whole_number(len(given["stages"]), "the interpolant's stages", 0, MAX_STAGES)
        degree = whole_number(len(given["weights"]), "the interpolant's degree", 1, MAX_STAGES)
        width = self.stages + extra
        interpolant = Interpolant(
            _floats(exact_matrix(given["stages"], "interpolant.stages", (extra, width))),
            _floats(exact_matrix(given["weights"], "interpolant.weights", (degree, width))),
        )
        check_interpolant(interpolant, self.A, self.U[:, 1], self.order)
        return interpolant

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tableau) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return (
            f"<Tableau {self.name}: order {self.order}, {self.stages} stages, γ = {self.gamma:g}>"
        )

    def __str__(self) -> str:
        A, U, B, _ = self.exact
        table = np.block([[A, U], [B, np.eye(2, dtype=int)]])
        cells = [[str(x) if len(str(x)) < 9 else f"{float(x):.5f}" for x in row] for row in table]
        width = max(len(cell) for row in cells for cell in row)
        padded = [[cell.rjust(width) for cell in row] for row in cells]
        lines = [" ".join([*row[:-2], "|", *row[-2:]]) for row in padded]
        lines.insert(self.stages, "".join("+" if x == "|" else "-" for x in lines[0]))
        return "\n".join([repr(self)[1:-1] + ", y-ε form", *lines])


def _floats(array: np.ndarray) -> np.ndarray:
    floats = array.astype(np.float64)
    floats.flags.writeable = False
    return floats
