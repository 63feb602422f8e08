"""What the solver asks of a back end.

A back end runs several trajectories side by side, each in a lane, and all lanes take the same path
through the program. A loop goes on while any lane needs it, and the other lanes keep their values
by `select`. Nearly all of the solver consists of functions of one trajectory. The few loops around
those functions hold the values of all lanes, and reach them only through this protocol.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

from gee_jax._arrays import Array
from gee_jax._tracing.program import Program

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
        """Whether a matrix should be factored entry by entry, and not in dense blocks."""

    @property
    def cpu(self) -> bool:
        """Whether the lanes run on a CPU, where a matrix product always keeps all digits."""

    @property
    def waits_for_host(self) -> bool:
        """Whether a host must read the condition of each branch and loop, as with XLA on a GPU."""

    @property
    def state_is_cheap(self) -> bool:
        """Whether more state in the loop is nearly free. A GPU pays in launches or registers."""

    def prepared(self, program: Program) -> Program:
        """One of the user's functions, in the form that the back end compiles best."""

    def loops_over_stages(self, f: Program) -> bool:
        """Whether a step's stages should be a loop, so that f is compiled once for all of them."""

    def map(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Turn a function of one trajectory into a function of the values of all lanes."""

    def any(self, flags: Array) -> Array:
        """Whether the flag of any lane is set."""

    def max(self, counts: Array) -> Array:
        """The largest count of any lane."""

    def vote(self, flag: Array) -> Array:
        """Whether the flag of any lane is set, asked from within a function of one trajectory."""

    def computed_once(self, value: Array) -> Array:
        """Return the value, with a hint not to compute it again for each of its readers."""

    def unfused(self, value: Array) -> Array:
        """Return the value, with a hint not to fuse it into the stencil or reduction after it."""

    def after(self, earlier: Known, value: Result) -> tuple[Known, Result]:
        """Return both, with a hint to finish `earlier` before anything reads `value`."""

    def parked(self, tree: Result) -> Result:
        """Return the tree, with a hint that a long loop runs before it is read again."""

    def packed(self, tree: Any) -> Any:
        """The values of all lanes as arrays that are quick to store. It may be the tree itself."""

    def unpacked(self, packed: Any, like: Result) -> Result:
        """The inverse of `packed`, for a tree with the structure and shapes of `like`."""

    def pull(
        self,
        function: Callable[[Varied, Known], Any],
        live: Array,
        varied: Varied,
        known: Known,
        cotangent: Any,
    ) -> Varied:
        """The cotangent of `varied` through a function of one trajectory; 0 where not `live`."""

    def run_to_end(
        self,
        running: Callable[[Result], Array],
        step: Callable[["Lanes", Known, Result], Result],
        inputs: Known,
        state: Result,
        length: int | None,
    ) -> Result:
        """Repeat `step` until no lane is `running`, which takes at most `length` times if known.

        `step` may be given only some of the lanes at a time, with their inputs and their state.
        """

    def time_loop(
        self,
        going: Callable[[Result], Array],
        step: Callable[[Result], Result],
        state: Result,
        length: int | None = None,
    ) -> Result:
        """Repeat `step` while `going` holds. `length` bounds the repetitions, if that is known."""
