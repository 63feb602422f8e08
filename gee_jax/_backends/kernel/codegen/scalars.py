"""Arithmetic on real numbers, integers and booleans, with XLA's meaning in every corner.

No instruction carries a fast-math flag. The solver's own sums take the liberty of `contracts`, and
Jacobians that of `drops_zeros`. The user's functions take none.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gee_jax._backends.kernel.codegen.builder import BOOL, INDEX, SHORT_INDEX, Builder, Value

_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
# A float whose sign bit is clear. Such floats, NaN too, are ordered as their bits are.
_UNSIGNED = "unsigned"
_PRODUCT = "product"


def bits_dtype(dtype: np.dtype) -> np.dtype:
    """The signed integer of the same size."""
    return np.dtype(f"i{dtype.itemsize}")


class Scalars(Builder):
    """Operands have one dtype, but for a plain Python number in second place."""

    # Whether a product and a sum may become one fused multiply-add, rounded once.
    contracts = False
    # Whether a known zero vanishes from sums, and makes products zero, as in a Jacobian's seeds.
    drops_zeros = False

    def like(self, number: Any, model: Value) -> Value:
        """A number in the dtype of another."""
        return number if isinstance(number, Value) else self.constant(number, model.dtype)

    def _binary(self, instruction: str, fold: Callable[..., Any], a: Value, b: Value) -> Value:
        if a.constant is not None and b.constant is not None:
            with np.errstate(all="ignore"):
                return self.constant(fold(a.constant, b.constant), a.dtype)
        return self.pure(a.dtype, instruction + " {0.typed}, {1.name}", a, b)

    def intrinsic(self, name: str, *operands: Value) -> Value:
        """One of LLVM's intrinsics, with a result like its operands."""
        arguments = ", ".join(f"{{{i}.typed}}" for i in range(len(operands)))
        return self.pure(operands[0].dtype, f"call {{t}} @llvm.{name}({arguments})", *operands)

    def add(self, a: Value, b: Any) -> Value:
        b = self.like(b, a)
        if a.dtype == BOOL:
            return self.either_of(a, b)
        if (a.dtype.kind != "f" or self.drops_zeros) and 0 in (a.constant, b.constant):
            return b if a.constant == 0 else a
        if a.dtype.kind != "f":
            return self._binary("add", operator.add, a, b)
        if self.contracts and _PRODUCT in (a.tag, b.tag):
            product, rest = (b, a) if b.tag == _PRODUCT else (a, b)
            return self.intrinsic("fmuladd", *product.factors, rest)
        return self._binary("fadd", operator.add, a, b)

    def sub(self, a: Value, b: Any) -> Value:
        b = self.like(b, a)
        if self.drops_zeros and 0 in (a.constant, b.constant):
            return a if b.constant == 0 else self.neg(b)
        return self._binary("fsub" if a.dtype.kind == "f" else "sub", operator.sub, a, b)

    def mul(self, a: Value, b: Any) -> Value:
        b = self.like(b, a)
        if a.dtype == BOOL:
            return self.both(a, b)
        if a.constant == 1 or b.constant == 1:
            return b if a.constant == 1 else a
        if a.constant == -1 or b.constant == -1:
            return self.neg(b if a.constant == -1 else a)
        if self.drops_zeros and 0 in (a.constant, b.constant):
            return self.like(0, a)
        if a.dtype.kind != "f":
            return self._binary("mul", operator.mul, a, b)
        product = self._binary("fmul", operator.mul, a, b)
        if self.contracts and product.constant is None:
            product.tag, product.factors = _PRODUCT, (a, b)
        return product

    def neg(self, a: Value) -> Value:
        if a.dtype.kind != "f":
            return self._binary("sub", operator.sub, self.like(0, a), a)
        if a.constant is not None:
            return self.constant(-a.constant, a.dtype)
        return self.pure(a.dtype, "fneg {0.typed}", a)

    def div(self, a: Value, b: Any) -> Value:
        """An integer over 0 has all bits set."""
        b = self.like(b, a)
        if a.dtype.kind == "f":
            if self.drops_zeros and a.constant == 0:
                return self.like(0, a)
            return self._binary("fdiv", operator.truediv, a, b)
        ones = self.invert(self.like(0, a))
        return self.select(self.compare("eq", b, 0), ones, self._divided("div", a, b))

    def rem(self, a: Value, b: Value) -> Value:
        """It has the sign of a. An integer's remainder by 0 is the integer."""
        if a.dtype.kind == "f":
            return self._binary("frem", np.fmod, a, b)
        return self.select(self.compare("eq", b, 0), a, self._divided("rem", a, b))

    def _divided(self, instruction: str, a: Value, b: Value) -> Value:
        """The processor traps on a divisor of 0 and on overflow, so those divide by 1."""
        traps, signed = self.compare("eq", b, 0), a.dtype.kind == "i"
        if signed:
            least = self.compare("eq", a, np.iinfo(a.dtype).min)
            traps = self.either_of(traps, self.both(least, self.compare("eq", b, -1)))
        fold = np.fmod if instruction == "rem" else lambda x, y: (x - np.fmod(x, y)) // y
        safe = self.select(traps, self.like(1, a), b)
        return self._binary(("s" if signed else "u") + instruction, fold, a, safe)

    def abs(self, a: Value) -> Value:
        if a.dtype.kind != "f":
            return self.maximum(a, self.neg(a)) if a.dtype.kind == "i" else a
        if a.constant is not None:
            return self.constant(abs(a.constant), a.dtype)
        return a if a.tag == _UNSIGNED else self.known_unsigned(self.intrinsic("fabs", a))

    @staticmethod
    def known_unsigned(a: Value) -> Value:
        """Note that a float's sign bit is clear."""
        a.tag = _UNSIGNED
        return a

    @staticmethod
    def is_unsigned(a: Value) -> bool:
        """Whether a float's sign bit is known to be clear."""
        return a.tag == _UNSIGNED or (a.constant is not None and not np.signbit(a.constant))

    def maximum(self, a: Value, b: Any) -> Value:
        """NaN if either is."""
        return self._extreme("max", a, self.like(b, a))

    def minimum(self, a: Value, b: Any) -> Value:
        """NaN if either is."""
        return self._extreme("min", a, self.like(b, a))

    def _extreme(self, which: str, a: Value, b: Value) -> Value:
        beats = "gt" if which == "max" else "lt"
        if a.dtype.kind != "f":
            return self.select(self.compare(beats, a, b), a, b)
        if which == "max" and self.is_unsigned(a) and self.is_unsigned(b):
            bits = (self.bitcast(x, bits_dtype(a.dtype)) for x in (a, b))
            return self.known_unsigned(self.bitcast(self.intrinsic("smax", *bits), a.dtype))
        for known, other in ((a, b), (b, a)):
            # The general instruction takes four of x86's, for the sake of NaN and signed zeros.
            if known.constant is not None and abs(known.constant) > 0:
                return self.select(self.compare(beats, known, other), known, other)
        return self.intrinsic(which + "imum", a, b)

    def compare(self, relation: str, a: Value, b: Any) -> Value:
        """`relation` is eq, ne, lt, le, gt or ge."""
        b = self.like(b, a)
        if a.constant is not None and b.constant is not None:
            return self.constant(_COMPARISONS[relation](a.constant, b.constant), BOOL)
        if a.dtype.kind == "f":
            test = "fcmp une" if relation == "ne" else f"fcmp o{relation}"
        else:
            sign = "" if relation in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
            test = f"icmp {sign}{relation}"
        return self.pure(BOOL, test + " {0.typed}, {1.name}", a, b)

    def select(self, condition: Value, chosen: Value, otherwise: Value) -> Value:
        if chosen is otherwise or condition.constant is not None:
            return chosen if condition.constant else otherwise
        text = "select {0.typed}, {1.typed}, {2.typed}"
        return self.pure(chosen.dtype, text, condition, chosen, otherwise)

    def both(self, a: Value, b: Value) -> Value:
        """Bitwise and."""
        for known, other in ((a, b), (b, a)):
            if known.dtype == BOOL and known.constant is not None:
                return other if known.constant else known
        return self._binary("and", operator.and_, a, b)

    def either_of(self, a: Value, b: Value) -> Value:
        """Bitwise or."""
        for known, other in ((a, b), (b, a)):
            if known.dtype == BOOL and known.constant is not None:
                return known if known.constant else other
        return self._binary("or", operator.or_, a, b)

    def xor(self, a: Value, b: Value) -> Value:
        return self._binary("xor", operator.xor, a, b)

    def invert(self, a: Value) -> Value:
        return self.xor(a, self.like(~a.dtype.type(0), a))

    def shift(self, instruction: str, a: Value, count: Value) -> Value:
        """shl, lshr or ashr. A count past the width shifts everything out."""
        last, count = (
            8 * a.dtype.itemsize - 1,
            self.bitcast(count, np.dtype(f"u{a.dtype.itemsize}")),
        )
        text = instruction + " {0.typed}, {1.name}"
        shifted = self.pure(a.dtype, text, a, self.minimum(count, last))
        if instruction == "ashr":
            return shifted
        return self.select(self.compare("gt", count, last), self.like(0, a), shifted)

    def bitcast(self, a: Value, dtype: np.dtype) -> Value:
        if a.constant is not None:
            return self.constant(a.constant.view(dtype), dtype)
        return a if a.dtype == dtype else self.pure(dtype, "bitcast {0.typed} to {t}", a)

    def convert(self, a: Value, dtype: np.dtype) -> Value:
        """Floats become integers by truncation, within the integer's range, and NaN becomes 0."""
        source, wider = a.dtype, dtype.itemsize > a.dtype.itemsize
        if source == dtype:
            return a
        if dtype == BOOL:
            return self.compare("ne", a, 0)
        if source.kind == "f" and dtype.kind != "f":
            sign = "s" if dtype.kind == "i" else "u"
            return self.pure(dtype, f"call {{t}} @llvm.fpto{sign}i.sat({{0.typed}})", a)
        if a.constant is not None:
            with np.errstate(all="ignore"):
                return self.constant(a.constant.astype(dtype), dtype)
        if source.kind == "f":
            instruction = "fpext" if wider else "fptrunc"
        elif dtype.kind == "f":
            instruction = "sitofp" if source.kind == "i" else "uitofp"
        elif wider or source == BOOL:
            instruction = "sext" if source.kind == "i" else "zext"
        else:
            instruction = "trunc" if dtype.itemsize < source.itemsize else "bitcast"
        return self.pure(dtype, instruction + " {0.typed} to {t}", a)

    def thread(self) -> Value:
        """On a GPU, this thread's number in the grid."""
        return self.pure(INDEX, "call i64 @thread()")

    def lane_bits(self, flags: Value) -> Value:
        """An integer with a bit for each lane's flag."""
        if self.width == 1:
            return self.convert(flags, INDEX)
        bits = f"i{self.width}"
        text = f"{{n}}.0 = bitcast {{0.typed}} to {bits}\n{{n}} = zext {bits} {{n}}.0 to i64"
        return self.make(INDEX, False, text, (self.spread(flags),))

    def in_lane(self, value: Value, lane: Value) -> Value:
        """One lane's number."""
        text = "{n} = extractelement {0.typed}, {1.typed}"
        return self.make(value.dtype, False, text, (value, lane)) if value.varying else value

    def any(self, flags: Value) -> Value:
        """Whether any lane's flag is set."""
        return self.compare("ne", self.lane_bits(flags), 0) if flags.varying else flags

    def count(self, flags: Value) -> Value:
        """How many lanes' flags are set."""
        return self.convert(self.intrinsic("ctpop", self.lane_bits(flags)), SHORT_INDEX)

    def most(self, counts: Value) -> Value:
        """The largest signed integer in any lane."""
        text = "{n} = call {t} @llvm.vector.reduce.smax({0.typed})"
        return self.make(counts.dtype, False, text, (counts,)) if counts.varying else counts

    def repeat(
        self,
        count: int,
        body: Callable[[Value, list[Value]], Sequence[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """Fold `body(index, carried)` over 0 to `count` − 1."""
        zero = self.constant(0, INDEX)
        if count == 1:
            return list(body(zero, list(carried)))
        outer, self._in_array_loop = self._in_array_loop, True
        _, *results = self.loop(
            [zero, *carried],
            lambda state: self.compare("lt", state[0], count),
            lambda state: [self.add(state[0], 1), *body(state[0], state[1:])],
        )
        self._in_array_loop = outer
        return results

    def for_each_lane(self, flags: Value, body: Callable[[Value], None]) -> None:
        """Run `body(lane)` for the lanes whose flag is set."""

        def visit(state: list[Value]) -> list[Value]:
            body(self.pure(INDEX, "call i64 @llvm.cttz({0.typed}, i1 true)", state[0]))
            return [self.both(state[0], self.sub(state[0], 1))]

        self.loop([self.lane_bits(flags)], lambda state: self.compare("ne", state[0], 0), visit)
