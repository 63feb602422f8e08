"""Operations on complex numbers, in real arithmetic."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gee_jax._backends.kernel.codegen.builder import BOOL, Value
from gee_jax._backends.kernel.codegen.numbers import Complex, Number, parts_of
from gee_jax._backends.kernel.codegen.scalars import Scalars
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.unsupported import Unsupported


class ComplexArithmetic:
    """Each method is JAX's operation of its name. `on_reals` finds those for real numbers."""

    def __init__(
        self,
        code: Scalars,
        op: Op,
        on_reals: Callable[[str], Callable[..., Value]],
        power: Callable[..., Any],
    ) -> None:
        self._code, self._op, self._on_reals, self._power = code, op, on_reals, power

    def function(self, name: str) -> Callable[..., Number]:
        """The operation of this name."""
        if name in ("add", "add_any", "sub", "neg"):
            each = self._on_reals(name)
            return lambda *z: Complex(each(*(x.real for x in z)), each(*(x.imag for x in z)))
        if not hasattr(self, name):
            raise Unsupported(f"the operation {name} on complex numbers")
        return getattr(self, name)

    def _call(self, name: str, *operands: Value) -> Value:
        return self._on_reals(name)(*operands)

    def _one(self, like: Complex) -> Complex:
        return Complex(self._code.like(1, like.real), self._code.like(0, like.real))

    def real(self, z: Complex) -> Value:
        return z.real

    def imag(self, z: Complex) -> Value:
        return z.imag

    def conj(self, z: Complex) -> Complex:
        return Complex(z.real, self._code.neg(z.imag))

    def select_n(self, which: Value, *cases: Complex) -> Complex:
        parts = ([z.real for z in cases], [z.imag for z in cases])
        return Complex(*(self._call("select_n", which, *part) for part in parts))

    def convert_element_type(self, z: Complex) -> Number:
        dtype = self._op.outputs[0].dtype
        if dtype == BOOL:
            return self.ne(z, Complex(*[self._code.like(0, z.real)] * 2))
        real, imag = (self._code.convert(x, parts_of(dtype).dtype) for x in (z.real, z.imag))
        return Complex(real, imag) if dtype.kind == "c" else real

    def eq(self, a: Complex, b: Complex) -> Value:
        code = self._code
        return code.both(code.compare("eq", a.real, b.real), code.compare("eq", a.imag, b.imag))

    def ne(self, a: Complex, b: Complex) -> Value:
        return self._code.invert(self.eq(a, b))

    def mul(self, a: Complex, b: Complex) -> Complex:
        add, sub, mul = self._code.add, self._code.sub, self._code.mul
        return Complex(
            sub(mul(a.real, b.real), mul(a.imag, b.imag)),
            add(mul(a.real, b.imag), mul(a.imag, b.real)),
        )

    def square(self, z: Complex) -> Complex:
        return self.mul(z, z)

    def div(self, a: Complex, b: Complex) -> Complex:
        """Smith's method, which divides by the larger part first, so that nothing overflows."""
        code = self._code
        flat = code.compare("ge", code.abs(b.real), code.abs(b.imag))
        large, small = code.select(flat, b.real, b.imag), code.select(flat, b.imag, b.real)
        first, second = code.select(flat, a.real, a.imag), code.select(flat, a.imag, a.real)
        ratio = code.select(code.compare("eq", small, 0), small, code.div(small, large))
        scale = code.add(large, code.mul(small, ratio))
        imag = code.div(code.sub(second, code.mul(first, ratio)), scale)
        real = code.div(code.add(first, code.mul(second, ratio)), scale)
        return Complex(real, code.select(flat, imag, code.neg(imag)))

    def abs(self, z: Complex) -> Value:
        """The larger part times √(1 + ratio²), which does not overflow."""
        code = self._code
        x, y = code.abs(z.real), code.abs(z.imag)
        large, small = code.maximum(x, y), code.minimum(x, y)
        ratio = code.div(small, large)
        size = code.mul(large, code.intrinsic("sqrt", code.add(code.mul(ratio, ratio), 1)))
        plain = code.either_of(code.compare("eq", large, 0), code.compare("eq", small, np.inf))
        return code.abs(code.select(plain, large, size))

    def integer_pow(self, z: Complex) -> Complex:
        return self._power(z, self._op.params["y"], self._one(z), self.mul, self.div)

    def exp(self, z: Complex) -> Complex:
        code, size = self._code, self._call("exp", z.real)
        imag = code.mul(size, self._call("sin", z.imag))
        imag = code.select(code.compare("eq", z.imag, 0), z.imag, imag)
        return Complex(code.mul(size, self._call("cos", z.imag)), imag)

    def log(self, z: Complex) -> Complex:
        return Complex(self._call("log", self.abs(z)), self._call("atan2", z.imag, z.real))

    def pow(self, z: Complex, exponent: Number) -> Complex:
        code, zero = self._code, self._code.like(0, z.real)
        if not isinstance(exponent, Complex):
            exponent = Complex(code.convert(exponent, zero.dtype), zero)
        origin, result = Complex(zero, zero), self.exp(self.mul(exponent, self.log(z)))
        vanishes = code.both(self.eq(z, origin), code.compare("gt", exponent.real, 0))
        result = self.select_n(vanishes, result, origin)
        return self.select_n(self.eq(exponent, origin), result, self._one(z))

    def sqrt(self, z: Complex) -> Complex:
        """The larger part of the root comes from a sum, which is free of cancellation."""
        code = self._code
        half_sum = code.add(code.mul(self.abs(z), 0.5), code.mul(code.abs(z.real), 0.5))
        large = code.intrinsic("sqrt", half_sum)
        small = code.div(code.abs(z.imag), code.mul(large, 2))
        small = code.select(code.compare("eq", large, 0), large, small)
        right = code.compare("ge", z.real, 0)
        imag = code.intrinsic("copysign", code.select(right, small, large), z.imag)
        return Complex(code.select(right, large, small), imag)

    def rsqrt(self, z: Complex) -> Complex:
        return self.div(self._one(z), self.sqrt(z))

    def _product(self, circular: str, hyperbolic: str, x: Value, y: Value) -> Value:
        return self._code.mul(self._call(circular, x), self._call(hyperbolic, y))

    def sin(self, z: Complex) -> Complex:
        x, y = z.real, z.imag
        return Complex(self._product("sin", "cosh", x, y), self._product("cos", "sinh", x, y))

    def cos(self, z: Complex) -> Complex:
        x, y = z.real, z.imag
        imag = self._code.neg(self._product("sin", "sinh", x, y))
        return Complex(self._product("cos", "cosh", x, y), imag)

    def sinh(self, z: Complex) -> Complex:
        turned = self.sin(Complex(z.imag, z.real))
        return Complex(turned.imag, turned.real)

    def cosh(self, z: Complex) -> Complex:
        return self.conj(self.cos(Complex(z.imag, z.real)))
