"""One LLVM function under construction.

A value is written out only when something with an effect needs it, into the block where it was
made. With value numbering and hoisting, which happen as values are made, that leaves LLVM's own
optimiser nothing worth its time.
"""

import itertools
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np

from gee_jax._backends.kernel.unsupported import Unsupported

BOOL, INDEX, SHORT_INDEX = np.dtype(bool), np.dtype(np.int64), np.dtype(np.int32)
POINTER = np.dtype("V8")
# LLVM compiles about this many values in ten seconds. Past that, XLA's loops serve better.
MOST_VALUES = 400_000
# LLVM's time for one block grows with the square of its length, which shows from about this on.
_LONGEST_BLOCK = 1000
_RETURN = "ret void"

_ELEMENTS = {
    BOOL: "i1",
    POINTER: "ptr",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
} | {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}


class Block:
    """A basic block. Lines can be added after its `exit` is set."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.phis: list[str] = []
        self.lines: list[str] = []
        self.exit = _RETURN


class Value:
    """A number: one for all lanes, or if `varying` a vector with one for each.

    Attributes:
        constant: The number, if it is known.
        depth: How many loops and branches enclose it.
        tag: What a later simplification may know of it, such as "product".
        factors: Those of a product.
    """

    __slots__ = (
        *("block", "constant", "depth", "dtype", "factors", "holds", "name", "operands", "order"),
        *("tag", "text", "type", "typed", "varying"),
    )

    def __init__(self, dtype: np.dtype, varying: bool, type: str, name: str, depth: int) -> None:
        self.dtype, self.varying, self.type, self.name = dtype, varying, type, name
        self.typed, self.depth = f"{type} {name}", depth
        self.constant: Any = None
        self.tag: str | None = None
        self.text: str | None = None
        self.block: Block
        self.order: int
        self.operands: Sequence[Value]
        self.factors: tuple[Value, Value]
        self.holds: object


class _Scope:
    """A function's body, a branch, or a loop, which has a `preheader` to hoist into."""

    def __init__(self, preheader: Block | None) -> None:
        self.preheader = preheader
        self.keys: list[Hashable] = []


class Module:
    """Functions for `width` lanes, and the declarations that they need.

    With one lane, the vector registers are free to hold a `strip` of this many entries of an array.
    """

    def __init__(self, width: int, strip: int = 1) -> None:
        self.width, self.strip = width, strip
        self.numbers = itertools.count()
        self.declarations: dict[str, None] = {}
        self.functions: list[str] = []
        self._tables: dict[bytes, Value] = {}

    def table(self, data: bytes) -> Value:
        """A pointer to constant bytes within the module."""
        name = f"@table{len(self._tables)}"
        return self._tables.setdefault(data, Value(POINTER, False, "ptr", name, 0))

    def text(self) -> str:
        """The module in LLVM's assembly language."""
        tables = (
            f'{pointer.name} = private constant [{len(data)} x i8] c"{_escaped(data)}", align 16'
            for data, pointer in self._tables.items()
        )
        declarations = (f"declare {each}" for each in self.declarations)
        return "\n".join([*declarations, *tables, *self.functions])


def _escaped(data: bytes) -> str:
    return "\\" + data.hex("\\")


class Builder:
    """Writes one function of a module."""

    def __init__(self, module: Module) -> None:
        self.module, self.width, self.numbers = module, module.width, module.numbers
        self.block = Block("entry")
        self.blocks = [self.block]
        self._scopes = [_Scope(None)]
        self._known: dict[Hashable, Value] = {}
        self._in_array_loop = False

    def type_of(self, dtype: np.dtype, varying: bool) -> str:
        """LLVM's name for a type."""
        if dtype not in _ELEMENTS:
            raise Unsupported(f"numbers of dtype {dtype}")
        return f"<{self.width} x {_ELEMENTS[dtype]}>" if varying else _ELEMENTS[dtype]

    @contextmanager
    def in_strips(self) -> Iterator[None]:
        """Within this, a value that is `varying` holds a strip of entries of the one lane."""
        self.width = self.module.strip
        yield
        self.width = self.module.width

    def parameter(self, name: str, dtype: np.dtype = POINTER) -> Value:
        """One of the function's arguments."""
        return Value(dtype, False, self.type_of(dtype, False), f"%{name}", 0)

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        """A known number."""
        number = dtype.type(number)
        key = (dtype, number.tobytes())
        if key not in self._known:
            text = "0x" + struct.pack(">d", number).hex() if dtype.kind == "f" else str(int(number))
            self._known[key] = value = Value(dtype, False, self.type_of(dtype, False), text, 0)
            value.constant = number
        return self._known[key]

    def lane_numbers(self) -> Value:
        """0, 1, ... in the lanes."""
        entries = ", ".join(f"i32 {lane}" for lane in range(self.width))
        return Value(SHORT_INDEX, True, self.type_of(SHORT_INDEX, True), f"<{entries}>", 0)

    def spread(self, value: Value) -> Value:
        """The value as a vector."""
        if value.varying or self.width == 1:
            return value
        if value.constant is None:
            text = (
                "{n}.0 = insertelement {t} poison, {0.typed}, i32 0\n"
                "{n} = shufflevector {t} {n}.0, "
                f"{{t}} poison, <{self.width} x i32> zeroinitializer"
            )
            return self.make(value.dtype, True, text, (value,))
        if value not in self._known:
            vector = self.type_of(value.dtype, True)
            self._known[value] = Value(value.dtype, True, vector, f"splat ({value.typed})", 0)
        if not (self._in_array_loop and value.dtype.kind == "f"):
            return self._known[value]
        return self._in_register(self._known[value])

    def _in_register(self, constant: Value) -> Value:
        """A constant made just before the loop, where LLVM would load it in every turn."""
        scope, key = self._scopes[-1], (constant, len(self._scopes))
        if key not in self._known and scope.preheader:
            self._known[key] = value = self._named(constant.dtype, True, len(self._scopes) - 1)
            value.text, value.operands = "{n} = freeze {0.typed}", (constant,)
            value.block = scope.preheader
            scope.keys.append(key)
        return self._known.get(key, constant)

    def pure(self, dtype: np.dtype, text: str, *operands: Value) -> Value:
        """An instruction that acts on each lane alone. See `make` for `text`."""
        for operand in operands:
            if operand.varying:
                return self.make(dtype, True, "{n} = " + text, tuple(map(self.spread, operands)))
        return self.make(dtype, False, "{n} = " + text, operands)

    def make(
        self,
        dtype: np.dtype,
        varying: bool,
        text: str,
        operands: tuple[Value, ...],
        reads: Hashable = None,
    ) -> Value:
        """A value without effects. `text` formats the operands, its name {n} and its type {t}.

        `reads` identifies the contents of the memory that it reads, if those can ever change.
        """
        key = (text, dtype, operands, reads)
        if known := self._known.get(key):
            return known
        depth, block = len(self._scopes) - 1, self.block
        if reads is None:
            needed = max([operand.depth for operand in operands], default=0)
            while depth > needed and (preheader := self._scopes[depth].preheader):
                depth, block = depth - 1, preheader
        self._known[key] = value = self._named(dtype, varying, depth)
        self._scopes[depth].keys.append(key)
        value.text, value.operands, value.block = text, operands, block
        return value

    def _named(self, dtype: np.dtype, varying: bool, depth: int) -> Value:
        number = next(self.numbers)
        if number > MOST_VALUES:
            raise Unsupported(f"a program of over {MOST_VALUES:,} instructions")
        value = Value(dtype, varying, self.type_of(dtype, varying), f"%v{number}", depth)
        value.order = number
        return value

    def force(self, values: Sequence[Value]) -> None:
        """Write out these values, and all that they depend on, in the order they were made."""
        needed, pending = set(), [value for value in values if value.text]
        while pending:
            value = pending.pop()
            if value not in needed:
                needed.add(value)
                pending += [operand for operand in value.operands if operand.text]
        for value in sorted(needed, key=attrgetter("order")):
            assert value.text
            value.block.lines.append(value.text.format(*value.operands, n=value.name, t=value.type))
            value.text = value.holds = None

    def effect(self, text: str, *operands: Value, dtype: np.dtype = BOOL) -> Value:
        """An instruction that runs here and now. If `text` defines {n}, that is the result."""
        self.force(operands)
        result = self._named(dtype, False, len(self._scopes) - 1)
        self.block.lines.append(text.format(*operands, n=result.name, t=result.type))
        return result

    def _new_block(self) -> Block:
        return Block(f"b{next(self.numbers)}")

    def _enter(self, block: Block) -> None:
        self.blocks.append(block)
        self.block = block

    def barrier(self) -> None:
        """Loads that were made before this stay before whatever follows it."""
        following = self._new_block()
        self.block.exit = f"br label %{following.label}"
        self._enter(following)

    @contextmanager
    def _scope(self, preheader: Block | None = None) -> Iterator[None]:
        self._scopes.append(_Scope(preheader))
        yield
        for key in self._scopes.pop().keys:
            del self._known[key]

    def _branch(self, condition: Value, taken: Block, otherwise: Block, hint: str = "") -> None:
        self.force([condition])
        self.block.exit = f"br {condition.typed}, label %{taken.label}, label %{otherwise.label}"
        self.block.exit += hint

    def _incoming(self, phis: Sequence[Value], values: Sequence[Value]) -> list[str]:
        values = [self.spread(v) if phi.varying else v for phi, v in zip(phis, values, strict=True)]
        assert all(phi.type == value.type for phi, value in zip(phis, values))
        self.force(values)
        return [f"[{value.name}, %{self.block.label}]" for value in values]

    @staticmethod
    def _join(block: Block, phis: Sequence[Value], arrivals: Sequence[list[str]]) -> None:
        for phi, *sources in zip(phis, *arrivals):
            block.phis.append(f"{phi.name} = phi {phi.type} {', '.join(sources)}")

    def loop(
        self,
        initial: Sequence[Value],
        condition: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """Run `body` while the uniform `condition` holds. Each value varies if it does at first."""
        header, inside, after = (self._new_block() for _ in range(3))
        depth = len(self._scopes)
        phis = [self._named(value.dtype, value.varying, depth) for value in initial]
        entering, preheader = self._incoming(phis, initial), self.block
        preheader.exit = f"br label %{header.label}"
        with self._scope(preheader):
            self._enter(header)
            self._branch(condition(phis), inside, after)
            self._enter(inside)
            self._join(header, phis, [entering, self._incoming(phis, body(phis))])
            self.block.exit = f"br label %{header.label}"
        self._enter(after)
        for phi in phis:
            phi.depth = depth - 1
        return phis

    def either(
        self,
        conditions: Sequence[Value],
        branches: Sequence[Callable[[], Sequence[Value]]],
        results: Sequence[tuple[np.dtype, bool]] = (),
    ) -> list[Value]:
        """Run the first branch whose uniform condition holds, or else the last, which has none."""
        after, arrivals = self._new_block(), []
        phis = [self._named(dtype, varying, len(self._scopes) - 1) for dtype, varying in results]
        self.force(conditions)
        for condition, branch in itertools.zip_longest(conditions, branches):
            taken, following = self._new_block(), self._new_block()
            self.block.exit = f"br label %{taken.label}"
            if condition:
                self._branch(condition, taken, following)
            with self._scope():
                self._enter(taken)
                arrivals.append(self._incoming(phis, branch()))
                self.block.exit = f"br label %{after.label}"
            self._enter(following if condition else after)
        self._join(after, phis, arrivals)
        return phis

    def leave_if(self, rare: Value) -> None:
        """Return from the function if a rare condition holds."""
        leaving, staying = self._new_block(), self._new_block()
        self._branch(rare, leaving, staying, ', !prof !{!"branch_weights", i32 1, i32 1000000}')
        self._enter(leaving)
        self._enter(staying)

    def declare(self, signature: str) -> None:
        """Name a function from outside the module."""
        self.module.declarations[signature] = None

    def _in_pieces(self, lines: list[str]) -> list[str]:
        """The lines of a function's last block, parted by branches that are never taken."""
        pieces = lines[:_LONGEST_BLOCK]
        for start in range(_LONGEST_BLOCK, len(lines), _LONGEST_BLOCK):
            name = f"b{next(self.numbers)}"
            pieces += [
                f"%{name}.0 = icmp eq ptr %workspace, null",
                f"br i1 %{name}.0, label %{name}.1, label %{name}",
                *(f"{name}.1:", _RETURN, f"{name}:"),
                *lines[start : start + _LONGEST_BLOCK],
            ]
        return pieces

    def finish(self, header: str) -> None:
        """Add the function to its module."""
        lines = [f"define {header} {{"]
        for block in self.blocks:
            own = self._in_pieces(block.lines) if block.exit == _RETURN else block.lines
            lines += [f"{block.label}:", *block.phis, *own, block.exit]
        self.module.functions.append("\n".join([*lines, "}"]))
