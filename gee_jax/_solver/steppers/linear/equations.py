"""M·y' = f on one real vector, with its Jacobian and the linear systems of a step.

A complex entry counts as two real ones, so f need not be holomorphic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.problem import Mass, Problem
from gee_jax._solver.core.system import JACOBIAN_CALL, SOLVER_CALL, System, named_call
from gee_jax._solver.steppers.linear import elimination
from gee_jax._solver.steppers.linear.structure import Structure
from gee_jax._tracing.program import tangent


class Matrix(NamedTuple):
    """The matrix M − weight·J, factored. In an algebraic row the weight is 1.

    Attributes:
        problem, t, y: The point at which the Jacobian J was taken.
        weight: γ·Δt.
        factors: The LU factors, in the form that the elimination keeps them.
        sign: The sign of the determinant, or NaN for a matrix that is singular or not finite.
    """

    problem: Problem[Any]
    t: Array
    y: Array
    weight: Array
    factors: Any
    sign: Array


def equations_of(system: System, structure: Structure, y: Arrays) -> "Equations":
    """The equations of a system whose state has parts like those of y."""
    return system.cached(structure, lambda: Equations(system, structure, y))


class Equations:
    """A system's equations on flat vectors. All stages share its traced functions."""

    def __init__(self, system: System, structure: Structure, like: Arrays) -> None:
        self.system, self.structure = system, structure
        self._like = [jax.ShapeDtypeStruct(part.shape, part.dtype) for part in like]
        self._written_out = system.lanes.unrolls_matrices and structure.columns is not None
        self._elimination = (
            elimination.sparse(structure) if self._written_out else elimination.DENSE
        )
        self._entries = named_call(JACOBIAN_CALL, self._matrix_entries)
        self._times_mass = named_call(SOLVER_CALL, self._product)
        self.solve = jax.jit(self._solve)

    def flat(self, parts: Arrays) -> Array:
        """One real vector that holds all real parts of a state, and then the imaginary parts."""
        pieces = [x.real for x in parts] + [x.imag for x in parts if jnp.iscomplexobj(x)]
        return jnp.concatenate([x.astype(self.system.dtype).ravel() for x in pieces])

    def parts(self, vector: Array) -> Arrays:
        """The inverse of `flat`."""
        likes = self._like + [like for like in self._like if like.dtype.kind == "c"]
        pieces = lax.split(vector, [x.size for x in likes]) if likes[1:] else [vector]
        shaped = [x.reshape(a.shape).astype(np.finfo(a.dtype).dtype) for x, a in zip(pieces, likes)]
        imaginary = iter(shaped[len(self._like) :])
        return [
            lax.complex(x, next(imaginary)) if like.dtype.kind == "c" else x
            for x, like in zip(shaped, self._like)
        ]

    def slope(self, problem: Problem[Any], t: Array, y: Array) -> Array:
        """f as a flat vector, with its rows combined as those of the problem's `Mass` are."""
        slope = self.flat(self.system.slope(problem, t, self.parts(y)))
        mixing = problem.mass and problem.mass.mixing
        return slope if mixing is None else (mixing * slope[None]).sum(axis=1)

    def jacobian_times(self, problem: Problem[Any], t: Array, y: Array, v: Array) -> Array:
        """J·v."""
        return tangent(self.system.model.f, partial(self.slope, problem, t), y, v)[1]

    def time_derivative(self, problem: Problem[Any], t: Array, y: Array) -> Array:
        """∂f/∂t."""
        f, one = self.system.model.f, jnp.ones_like(t)
        return tangent(f, lambda t: self.slope(problem, t, y), t, one)[1]

    def times_mass(self, problem: Problem[Any], v: Array) -> Array:
        """M·v."""
        return v if problem.mass is None else self._times_mass(problem.mass, v)

    def _product(self, mass: Mass, v: Array) -> Array:
        if (self.structure.mass <= np.eye(len(v), dtype=bool)).all():
            return jnp.diagonal(mass.matrix) * v
        return (mass.matrix * v[None]).sum(axis=1)

    @staticmethod
    def by_row(problem: Problem[Any], weight: Array, algebraic: float) -> Array:
        """The weight for differential rows and another for algebraic ones, if there are any."""
        return jnp.where(problem.mass.algebraic, algebraic, weight) if problem.mass else weight

    def _matrix_entries(self, problem: Problem[Any], t: Array, y: Array, weight: Array) -> Array:
        """M − weight·J as a dense matrix, or its nonzeros if the elimination is written out."""
        structure, groups = self.structure, self.structure.groups
        seeds = (groups == np.arange(groups.max() + 1)[:, None]).astype(y.dtype)
        weights = self.by_row(problem, -weight, -1.0)
        columns = jax.vmap(lambda seed: weights * self.jacobian_times(problem, t, y, seed))(seeds)
        mass = problem.mass.matrix if problem.mass else np.eye(len(y), dtype=y.dtype)
        if not self._written_out:
            return mass + jnp.where(structure.jacobian, columns[groups].T, 0)
        derivatives, masses = (
            list(map(jnp.unstack, jnp.unstack(x))) if isinstance(x, jax.Array) else x
            for x in (columns, mass)
        )
        terms = [
            [derivatives[groups[j]][i]] * int(structure.jacobian[i, j])
            + [masses[i][j]] * int(structure.mass[i, j])
            for i, j in np.argwhere(structure.matrix)
        ]
        zero = np.zeros((), y.dtype)
        return jnp.stack([sum(each[1:], each[0]) if each else zero for each in terms])

    def factored(self, problem: Problem[Any], t: Array, y: Array, weight: Array) -> Matrix:
        """Form and factor M − weight·J at (t, y)."""
        entries = self._entries(*lax.stop_gradient((problem, t, y, weight)))
        factors, sign = self._elimination.factor(entries)
        return Matrix(problem, t, y, weight, jax.tree.map(self.system.lanes.unfused, factors), sign)

    def blended_solver(
        self,
        first: tuple[Problem[Any], Array],
        second: tuple[Problem[Any], Array] | None,
        share: Array,
        y: Array,
    ) -> tuple[Callable[[Array], Array], Array]:
        """A solver for the matrix of a step of length zero, and the sign of its determinant.

        J is taken for the `first` problem and time, blended with a `share` of J for the `second`.
        The solver has no derivative.
        """
        zero = jnp.zeros((), y.dtype)
        entries = self._entries(*first, y, zero)
        if second:
            entries += jnp.where(share > 0, share * (self._entries(*second, y, zero) - entries), 0)
        factors, sign = self._elimination.factor(entries)
        return partial(self._elimination.solve, factors), sign

    def _solve(self, matrix: Matrix, b: Array) -> Array:
        """Solve matrix·x = b. The derivative reuses the factors, and needs f's second one."""
        problem, t, y, weight, factors, _ = matrix

        def product(v: Array) -> Array:
            weights = self.by_row(problem, weight, 1.0)
            return self.times_mass(problem, v) - weights * self.jacobian_times(problem, t, y, v)

        _, solve, transposed = self._elimination
        return lax.custom_linear_solve(
            product,
            b,
            lambda _, b: solve(factors, b),
            # JAX cannot transpose a loop of unknown length, and would fail on it at once.
            None
            if "while" in self.system.model.f.primitives
            else lambda _, b: transposed(factors, b),
        )
