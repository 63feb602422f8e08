"""Operations on large arrays, gathered so that each run of them becomes one loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gee_jax._backends.kernel.codegen.builder import Value
from gee_jax._backends.kernel.codegen.memory import Memory
from gee_jax._backends.kernel.codegen.numbers import Number, joined, split
from gee_jax._backends.kernel.codegen.tensors import Dimensions, Stored, Tensor, Unrolled, broadcast


class Fold(NamedTuple):
    """A reduction: its start, and how it takes in one more number.

    It `selects` if its result is one of its numbers, whatever their order, as a maximum is.
    """

    start: Number
    combine: Callable[[Any, Any], Number]
    selects: bool


class Deferred:
    """The result of a loop that is not yet written: an array, or with `fold` one number.

    Attributes:
        destination: Where the array will be wanted, if that is known.
        sizes: Whether its entries are the absolute values of floats.
        gathers: Whether computing an entry loads from a computed place.
    """

    def __init__(
        self,
        dtype: np.dtype,
        shape: Dimensions,
        operands: Sequence["Tensor | Deferred"],
        compute: Callable[..., Number],
        fold: Fold | None = None,
    ) -> None:
        self.dtype, self.shape, self.fold = dtype, shape, fold
        self.operands, self.compute = operands, compute
        self.varying: bool = any(operand.varying for operand in operands)
        self.destination: Stored | None = None
        self.result: Tensor | None = None
        self.sizes = self.gathers = False
        self.users = 0

    def use(self, change: int) -> None:
        """Count a variable that starts or ceases to refer to it."""
        self.users += change
        if self.result:
            self.result.use(change)


class Fusion:
    """The loops that are still open to more operations, one for each shape."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._open: dict[Dimensions, list[Deferred]] = {}

    def defer(
        self,
        dtype: np.dtype,
        shape: Dimensions,
        operands: Sequence[Tensor | Deferred],
        compute: Callable[..., Number],
        fold: Fold | None = None,
    ) -> Deferred:
        """`compute` of the operands' entries. Deferred operands must be arrays of this shape."""
        ready = [
            x if isinstance(x, Deferred) else broadcast(self.memory.indexable(x), shape)
            for x in operands
        ]
        deferred = Deferred(dtype, () if fold else shape, ready, compute, fold)
        self._open.setdefault(shape, []).append(deferred)
        return deferred

    def flush(self) -> None:
        """Write all open loops. Only results that a variable refers to are kept."""
        while self._open:
            shape = next(iter(self._open))
            self._write(shape, self._open.pop(shape))

    def _place(self, member: Deferred, members: list[Deferred]) -> Stored:
        """Its destination, if each entry there is read for the last time before it is written."""
        wished = member.destination
        if wished and (slot := wished.region.slot) and not slot.users:
            loops = [members, *self._open.values()]
            clashes = any(
                loop is not members or not x.starts_region
                for loop in loops
                for other in loop
                for x in other.operands
                if isinstance(x, Stored) and x.region.slot is slot
            )
            if not clashes:
                return wished.rewritten()
        return self.memory.allocate(member.dtype, member.shape, member.varying)

    def _write(self, shape: Dimensions, members: list[Deferred]) -> None:
        memory, code = self.memory, self.memory.code
        inputs = [x for member in members for x in member.operands if not isinstance(x, Deferred)]
        places = {m: self._place(m, members) for m in members if m.users and not m.fold}
        folds = {m: m.fold for m in members if m.users and m.fold}

        def body(here: list[Any], carried: list[Value]) -> list[Value]:
            views, totals = iter(here), iter(carried)
            numbers: dict[Deferred, Number] = {}
            for member in members:
                numbers[member] = member.compute(
                    *(
                        numbers[x] if isinstance(x, Deferred) else memory.scalar(next(views))
                        for x in member.operands
                    )
                )
            folded = [f.combine(joined(m.dtype, totals), numbers[m]) for m, f in folds.items()]
            values = [value for number in folded for value in split(number)]
            # Every load comes before every store, since a result may replace an operand.
            code.force([*values, *(v for member in places for v in split(numbers[member]))])
            for member, view in zip(places, views):
                memory.store(view, 0, numbers[member])
            return values

        starts = [
            code.spread(value) if member.varying else value
            for member, fold in folds.items()
            for value in split(fold.start)
        ]

        def merge(first: list[Value], second: list[Value]) -> list[Value]:
            return [f.combine(a, b) for f, a, b in zip(folds.values(), first, second)]  # type: ignore[misc]

        is_plain = all(f.selects for f in folds.values()) and not any(m.gathers for m in members)
        views = [*inputs, *places.values()]
        totals = iter(memory.sweep(shape, views, body, starts, merge if is_plain else None))
        results = places | {m: Unrolled.of([joined(m.dtype, totals)], m.dtype) for m in folds}
        for member in members:
            member.operands, member.destination = (), None
            if result := results.get(member):
                member.result = result
                result.use(member.users)
