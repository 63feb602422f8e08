"""A trajectory's arrays: a value for each entry, or a strided view of memory."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gee_jax._backends.kernel.codegen.builder import Value

Dimensions = tuple[int, ...]

# A cache line, which is also the widest vector.
ALIGNMENT = 64
_serials = itertools.count()


class Workspace:
    """A thread's scratch memory, laid out at compile time. It may be large.

    Several `threads` of a GPU may share it, and take turns number by number, so that their accesses
    coalesce. It is then that many times its `size`.
    """

    def __init__(self, threads: int = 1) -> None:
        self.size, self.threads = 0, threads

    def reserve(self, size: int) -> int:
        """The offset of this many new bytes."""
        offset = self.size
        self.size += math.ceil(size / ALIGNMENT) * ALIGNMENT
        return offset


class Slot:
    """Bytes of the workspace. Once nothing refers to it, a later array of its size gets them.

    Attributes:
        users: How many of the program's variables can still read it. At 0 it may be overwritten.
    """

    def __init__(self, workspace: Workspace, free: list[int], size: int) -> None:
        self._free = free
        self.offset = self._free.pop() if self._free else workspace.reserve(size)
        self.users = 0

    def __del__(self) -> None:
        self._free.append(self.offset)


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """Memory with particular contents.

    Attributes:
        pointer, start: It begins `start` bytes after the pointer.
        per_lane: Whether each entry is a vector, with a number for each lane.
        slot: Its place in the workspace, if the program may overwrite it.
        version: Tells these contents from others at the same address; None if they never change.
        threads: How many take turns in it. The pointer leads to this one's turn.
        volatile: Whether LLVM must leave it in memory.
    """

    pointer: Value
    start: int
    per_lane: bool
    slot: Slot | None = None
    version: int | None = dataclasses.field(default_factory=_serials.__next__)
    threads: int = 1
    volatile: bool = False

    def rewritten(self) -> "Region":
        """The same memory, after it has changed."""
        return dataclasses.replace(self, version=next(_serials))


def index_of(cuts: Sequence[slice]) -> Any:
    """An index for NumPy that gives an array, even with no axes."""
    return (*cuts, ...)


def dense_strides(shape: Sequence[int]) -> Dimensions:
    """Those of an array in row-major order."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """Entry i lies `offset + shift + i·strides` numbers into the region. `shift` is computed."""

    region: Region
    dtype: np.dtype
    shape: Dimensions
    strides: Dimensions
    offset: int = 0
    shift: Value | None = None

    @classmethod
    def dense(cls, region: Region, dtype: np.dtype, shape: Sequence[int]) -> "Stored":
        """An array that fills its region."""
        return cls(region, dtype, tuple(shape), dense_strides(shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def varying(self) -> bool:
        return self.region.per_lane or (self.shift is not None and self.shift.varying)

    @property
    def is_dense(self) -> bool:
        """Whether its entries follow each other in row-major order."""
        expected = dense_strides(self.shape)
        return all(n == 1 or a == b for n, a, b in zip(self.shape, self.strides, expected))

    @property
    def starts_region(self) -> bool:
        """Whether it is laid out as a new array in this region would be."""
        return self.is_dense and not self.offset and self.shift is None

    def view(self, shape: Sequence[int], strides: Sequence[int], skip: int = 0) -> "Stored":
        """Other entries of the same memory."""
        return Stored(
            self.region, self.dtype, tuple(shape), tuple(strides), self.offset + skip, self.shift
        )

    def rewritten(self) -> "Stored":
        """The same view, after its memory has changed."""
        return dataclasses.replace(self, region=self.region.rewritten())

    def use(self, change: int) -> None:
        """Count a variable that starts or ceases to refer to it."""
        if self.region.slot:
            self.region.slot.users += change


@dataclasses.dataclass(frozen=True, eq=False)
class Unrolled:
    """An array of `Number`s. One that is broadcast takes no room, however large."""

    entries: np.ndarray
    dtype: np.dtype

    @classmethod
    def of(cls, numbers: Sequence[Any], dtype: np.dtype, shape: Sequence[int] = ()) -> "Unrolled":
        """From numbers in row-major order."""
        return cls(np.fromiter(numbers, object, len(numbers)).reshape(shape), dtype)

    @property
    def shape(self) -> Dimensions:
        return self.entries.shape

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def distinct(self) -> np.ndarray:
        """The entries, with each broadcast axis cut to one."""
        cuts = [slice(None if stride else 1) for stride in self.entries.strides]
        return self.entries[index_of(cuts)]

    @property
    def known(self) -> np.ndarray | None:
        """The entries as numbers, if they are all real constants."""
        numbers = [getattr(number, "constant", None) for number in self.entries.flat]
        is_known = all(number is not None for number in numbers)
        return np.array(numbers, self.dtype).reshape(self.shape) if is_known else None

    @property
    def varying(self) -> bool:
        return any(number.varying for number in self.distinct.flat)

    def use(self, change: int) -> None:
        """It holds no memory."""


Tensor = Stored | Unrolled


def broadcast(tensor: Tensor, shape: Sequence[int], axes: Sequence[int] | None = None) -> Tensor:
    """The tensor in a larger shape, with its own axes at `axes`, or else last."""
    if axes is None and tensor.shape == shape:
        return tensor
    axes = range(len(shape) - len(tensor.shape), len(shape)) if axes is None else axes
    if isinstance(tensor, Unrolled):
        own = dict(zip(axes, tensor.shape))
        padded = tensor.entries.reshape([own.get(axis, 1) for axis in range(len(shape))])
        return Unrolled(np.broadcast_to(padded, shape), tensor.dtype)
    kept = {axis: stride for axis, n, stride in zip(axes, tensor.shape, tensor.strides) if n > 1}
    return tensor.view(shape, [kept.get(axis, 0) for axis in range(len(shape))])


def transposed(tensor: Tensor, order: Sequence[int]) -> Tensor:
    """The tensor with its axes in this order."""
    if isinstance(tensor, Unrolled):
        return Unrolled(tensor.entries.transpose(order), tensor.dtype)
    return tensor.view([tensor.shape[i] for i in order], [tensor.strides[i] for i in order])


def sliced(tensor: Tensor, cuts: Sequence[slice]) -> Tensor:
    """A slice of each axis."""
    if isinstance(tensor, Unrolled):
        return Unrolled(tensor.entries[index_of(cuts)], tensor.dtype)
    ranges = [range(n)[cut] for n, cut in zip(tensor.shape, cuts)]
    strides = [r.step * stride for r, stride in zip(ranges, tensor.strides)]
    skip = sum(r.start * stride for r, stride in zip(ranges, tensor.strides))
    return tensor.view(list(map(len, ranges)), strides, skip)
