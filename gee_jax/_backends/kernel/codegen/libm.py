"""Calls of the C library's mathematical functions: on whole vectors where it has them."""

from gee_jax._backends.kernel.codegen.builder import Builder, Value
from gee_jax._backends.kernel.target import PREFIX, Target, links
from gee_jax._backends.kernel.unsupported import Unsupported

# NVIDIA's libdevice has the same functions under this prefix.
LIBDEVICE = "__nv_"


def call(code: Builder, target: Target, name: str, *operands: Value) -> Value:
    """The function of this name in double precision, or its twin in single."""
    dtype, varying = operands[0].dtype, any(operand.varying for operand in operands)
    name += "f" if dtype.itemsize == 4 else ""
    lanes = target.vector_bytes // dtype.itemsize
    vector = f"_ZGV{target.vector_isa}N{lanes}{'v' * len(operands)}_{name}"
    if target.gpu:
        name, lanes = LIBDEVICE + name, 1
    # A strip calls the scalar function, so that an entry's rounding does not depend on its place.
    elif varying and target.vector_isa and not code.module.width % lanes and links(vector):
        name = PREFIX + vector
    elif links(name):
        name, lanes = PREFIX + name, 1
    else:
        raise Unsupported(f"the function {name}, which this system's C library lacks")
    element = code.type_of(dtype, False)
    piece = element if lanes == 1 else f"<{lanes} x {element}>"
    function = f'{piece} @"{name}"'
    code.declare(f"{function}({', '.join([piece] * len(operands))}) nounwind memory(none)")
    if not varying or lanes == code.width:
        arguments = ", ".join(f"{{{i}.typed}}" for i in range(len(operands)))
        return code.pure(dtype, f"call {function}({arguments})", *operands)
    text = _in_pieces(function, piece, lanes, code.width, len(operands))
    return code.make(dtype, True, text, tuple(map(code.spread, operands)))


def _in_pieces(function: str, piece: str, lanes: int, width: int, arity: int) -> str:
    """A call for each `lanes` lanes, and their results put together."""
    lines, whole = [], "poison"
    for first in range(0, width, lanes):
        own = f"{{n}}.{first}"
        for i in range(arity):
            take = f"call {piece} @llvm.vector.extract({{{i}.typed}}, i64 {first})"
            lines.append(
                f"{own}.{i} = "
                + (take if lanes > 1 else f"extractelement {{{i}.typed}}, i64 {first}")
            )
        arguments = ", ".join(f"{piece} {own}.{i}" for i in range(arity))
        lines.append(f"{own}.r = call {function}({arguments})")
        parts = f"{{t}} {whole}, {piece} {own}.r, i64 {first}"
        whole = "{n}" if first + lanes == width else own
        lines.append(
            f"{whole} = "
            + (
                f"call {{t}} @llvm.vector.insert({parts})"
                if lanes > 1
                else f"insertelement {parts}"
            )
        )
    return "\n".join(lines)
