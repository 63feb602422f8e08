"""Counts the launches and the waits for the host in the loops of a program compiled for a GPU."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gee_jax._backends.xla.tile import TIME_LOOP

# Instructions that only name what is there already.
_FREE = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant", "opt-barrier"}
_CONTROL = {"while", "conditional", "call"}


class Cost(NamedTuple):
    """A copy counts as a kernel. A wait is a branch or a loop's test, which the host must read."""

    kernels: int
    waits: int


def total(costs: list[Cost]) -> Cost:
    """Their sum."""
    return Cost(sum(cost.kernels for cost in costs), sum(cost.waits for cost in costs))


class Instruction(NamedTuple):
    """A line of HLO, and the computations to which it passes control."""

    opcode: str
    callees: list[str]
    line: str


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

    def within(self, computations: list[str]) -> Iterator[Instruction]:
        """All instructions that these may run."""
        for name in computations:
            for instruction in self.computations[name]:
                yield instruction
                yield from self.within(instruction.callees)

    def loops(self) -> list[Instruction]:
        """All of them, in order."""
        return [each for each in self.within([self.entry]) if each.opcode == "while"]

    def outer_loops(self) -> list[Cost]:
        """A turn of each loop of unknown length that no other such loop holds."""
        found = [each for each in self.loops() if "known_trip_count" not in each.line]
        inner = [each for loop in found for each in self.within(loop.callees)]
        return [self.cost(each) for each in found if each not in inner]

    def time_loops(self) -> list[Cost]:
        """A step in each of our loops over steps."""

        def ours(each: Instruction) -> bool:
            return each.opcode == "while" and bool(re.search(rf'{TIME_LOOP}\)*/while"', each.line))

        found = filter(ours, self.loops())
        return [self.cost(each) for each in found if not any(map(ours, self.within(each.callees)))]


def _instruction(line: str) -> Instruction:
    opcode = re.findall(r"[\]})] ([a-z][\w-]*)\(", line)[0]
    named = re.findall(r"(?:condition|body|to_apply|_computations?)=(\{.*?\}|%[\w.-]+)", line)
    callees = re.findall(r"%([\w.-]+)", " ".join(named)) if opcode in _CONTROL else []
    return Instruction(opcode, callees, line)
