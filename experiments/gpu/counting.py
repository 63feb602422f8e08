"""Counts launches, waits for the host and bytes moved in the loops of a program for a GPU."""

import math
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from gee_jax._backends.xla.tile import TIME_LOOP

# A `jax.named_scope` with this name marks f.
RIGHT_SIDE = "right_hand_side"
# Instructions that only name what is there already.
_FREE = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant", "opt-barrier"}
_CONTROL = {"while", "conditional", "call"}
# These read only a part of their first operand, and these change only a part of it in place.
_PICKS, _UPDATES = {"slice", "dynamic-slice", "gather"}, {"dynamic-update-slice": 1, "scatter": 2}


class Cost(NamedTuple):
    """A copy counts as a kernel. A wait is a branch or a loop's test, which the host must read."""

    kernels: int
    waits: int


def total(costs: list[Cost]) -> Cost:
    """Their sum."""
    return Cost(sum(cost.kernels for cost in costs), sum(cost.waits for cost in costs))


class Instruction(NamedTuple):
    """A line of HLO, the computations to which it passes control, and the bytes of its result."""

    opcode: str
    callees: list[str]
    line: str
    name: str
    operands: list[str]
    size: int


class Program:
    """Optimised HLO."""

    def __init__(self, hlo: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for entry, name, body in re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)+)\}", hlo, re.M):
            self.computations[name] = list(map(_instruction, body.splitlines()))
            if entry:
                self.entry = name

    def cost(self, instruction: Instruction) -> Cost:
        """For a loop, one turn, with a turn of each loop inside it and the dearer branch."""
        if instruction.opcode not in _CONTROL:
            return Cost(int(instruction.opcode not in _FREE), 0)
        parts = [total(list(map(self.cost, self.computations[c]))) for c in instruction.callees]
        if instruction.opcode == "conditional":
            return total([max(parts), Cost(0, 1)])
        waits = instruction.opcode == "while" and "known_trip_count" not in instruction.line
        return total([*parts, Cost(0, int(waits))])

    def traffic(self, loop: Instruction, stages: int = 1) -> float:
        """The bytes that one turn's kernels read and write for a trajectory, if no cache keeps any.

        The dearer side of a branch counts. A loop inside makes its known number of turns. If that
        is unknown, it makes one, or `stages` if it is the innermost loop around f.
        """

        def of(each: Instruction, sizes: dict[str, int]) -> int:
            if each.opcode in _CONTROL:
                known = re.search(r"known_trip_count\W+n\W+(\d+)", each.line)
                turns = int(known[1]) if known else stages if self._is_over_stages(each) else 1
                parts = list(map(of_computation, each.callees))
                return max(parts) if each.opcode == "conditional" else turns * sum(parts)
            if each.opcode in _FREE or each.opcode.endswith("-done"):
                return 0
            if fused := re.search(r"calls=%([\w.-]+)", each.line):
                return _fused_traffic(self.computations[fused[1]])
            return each.size + sum(sizes[name] for name in each.operands)

        def of_computation(name: str) -> int:
            sizes = {each.name: each.size for each in self.computations[name]}
            return sum(of(each, sizes) for each in self.computations[name])

        # A loop carries more single numbers of each trajectory than arrays of any other shape.
        lengths = [int(n) for n in re.findall(r"\[(\d\d+)\]", loop.line)]
        return sum(map(of_computation, loop.callees)) / statistics.mode(lengths)

    def _is_over_stages(self, loop: Instruction) -> bool:
        inside = list(self.within(loop.callees))
        fused = [name for each in inside for name in re.findall(r"calls=%([\w.-]+)", each.line)]
        calls_f = any(RIGHT_SIDE in each.line for each in (*inside, *self.within(fused)))
        return loop.opcode == "while" and calls_f and all(x.opcode != "while" for x in inside)

    def within(self, computations: list[str]) -> Iterator[Instruction]:
        """All instructions that these may run."""
        for name in computations:
            for instruction in self.computations[name]:
                yield instruction
                yield from self.within(instruction.callees)

    def loops(self) -> list[Instruction]:
        """All of them, in order."""
        return [each for each in self.within([self.entry]) if each.opcode == "while"]

    def outer_loops(self) -> list[Instruction]:
        """Each loop of unknown length that no other such loop holds."""
        found = [each for each in self.loops() if "known_trip_count" not in each.line]
        inner = [each for loop in found for each in self.within(loop.callees)]
        return [each for each in found if each not in inner]

    def time_loops(self) -> list[Cost]:
        """A step in each of our loops over steps."""
        return list(map(self.cost, self.loops_over_steps()))

    def loops_over_steps(self) -> list[Instruction]:
        """Ours, which have a name."""

        def ours(each: Instruction) -> bool:
            return each.opcode == "while" and bool(re.search(rf'{TIME_LOOP}\)*/while"', each.line))

        found = filter(ours, self.loops())
        return [each for each in found if not any(map(ours, self.within(each.callees)))]


def _instruction(line: str) -> Instruction:
    opcode = re.findall(r"[\]})] ([a-z][\w-]*)\(", line)[0]
    named = re.findall(r"(?:condition|body|to_apply|_computations?)=(\{.*?\}|%[\w.-]+)", line)
    callees = re.findall(r"%([\w.-]+)", " ".join(named)) if opcode in _CONTROL else []
    name, result, rest = re.findall(rf"%(\S+) = (.*?) {opcode}\((.*)", line)[0]
    operands = re.findall(r"%([\w.-]+)", rest.partition(")")[0])
    return Instruction(opcode, callees, line, name, operands, _bytes(result))


def _bytes(shapes: str) -> int:
    """Those of the arrays in a result. Bytes without a type are a library's scratch."""
    arrays = re.findall(r"(?:pred|(?!s8)[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


def _fused_traffic(body: list[Instruction]) -> int:
    """What a fusion reads of its parameters, and writes of its results."""
    named = {each.name: each for each in body}

    def readers(value: Instruction) -> Iterator[tuple[Instruction, bool]]:
        """Each, and whether the value is its first operand."""
        for each in (each for each in body if value.name in each.operands):
            if each.opcode == "bitcast":
                yield from readers(each)
            else:
                yield each, each.operands[0] == value.name

    def read(value: Instruction) -> int:
        parts = (
            each.size * (each.opcode in _PICKS)
            if is_first and each.opcode in {*_PICKS, *_UPDATES}
            else value.size
            for each, is_first in readers(value)
        )
        return min(sum(parts), value.size)

    def written(value: Instruction) -> int:
        if value.opcode in ("tuple", "bitcast"):
            return sum(written(named[name]) for name in value.operands)
        if value.opcode in _UPDATES:
            return named[value.operands[_UPDATES[value.opcode]]].size
        return value.size

    root = next(each for each in body if each.line.lstrip().startswith("ROOT"))
    return written(root) + sum(read(each) for each in body if each.opcode == "parameter")
