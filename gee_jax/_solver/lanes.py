"""What the solver asks of a back end.

A back end runs several trajectories side by side, each in a lane, and all lanes take the same path
through the program: a loop goes on while any lane needs it, and the others keep their values by
`select`. Nearly all of the solver is functions of one trajectory. The few loops around them hold
the values of all lanes, and reach those only through this protocol.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

from gee_jax._solver.arrays import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Varied = TypeVar("Varied")
Known = TypeVar("Known")


class Lanes(Protocol):
    """The trajectories that run side by side."""

    @property
    def splits_state(self) -> bool:
        """Whether each component of y should be an array of its own."""

    @property
    def unrolls_matrices(self) -> bool:
        """Whether a matrix should be factored entry by entry, and not by a library."""

    @property
    def cpu(self) -> bool:
        """Whether they run where matrix products keep all digits, whatever precision is asked."""

    @property
    def waits(self) -> bool:
        """Whether a host must read each branch's and loop's condition, and launch each write."""

    @property
    def spares_state(self) -> bool:
        """Whether more state in the loop is nearly free. A GPU pays in launches or registers."""

    def map(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """A function of one trajectory, made to take and return the values of all lanes."""

    def any(self, flags: Array) -> Array:
        """Whether any lane's flag is set."""

    def most(self, counts: Array) -> Array:
        """The largest count of any lane."""

    def vote(self, flag: Array) -> Array:
        """`any`, from within a mapped function."""

    def keep(self, value: Array) -> Array:
        """The value. It is a hint to compute it once, since several operations read it."""

    def apart(self, value: Array) -> Array:
        """The value. It is a hint to finish it before a stencil or a reduction reads it."""

    def parked(self, tree: Result) -> Result:
        """The tree. It is a hint that a long loop comes before it is read."""

    def packed(self, tree: Any) -> Any:
        """The values of all lanes as arrays that are quick to store. It may be the tree itself."""

    def unpacked(self, packed: Any, like: Result) -> Result:
        """The tree again."""

    def pull(
        self,
        function: Callable[[Varied, Known], Any],
        live: Array,
        varied: Varied,
        known: Known,
        cotangent: Any,
    ) -> Varied:
        """The cotangent of `varied` through a function of one trajectory; 0 where not `live`."""

    def time_loop(
        self,
        going: Callable[[Result], Array],
        step: Callable[[Result], Result],
        state: Result,
        length: int | None = None,
    ) -> Result:
        """Repeat `step` while `going`, which is at most `length` times if that is known."""
