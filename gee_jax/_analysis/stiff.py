"""The checker's report on a stiff method."""

import dataclasses

from gee_jax._methods.rosenbrock import Rosenbrock


@dataclasses.dataclass(frozen=True)
class StiffReport:
    """What is true of a Rosenbrock method. `str(report)` says it in words.

    Attributes:
        order, embedded_order, interpolant_order: As found.
        residual: The largest violation of the conditions for the orders claimed.
        l_stable: Whether no decaying mode grows, and the fastest ones vanish in one step.
        stiffly_accurate: Whether each step ends on the algebraic equations of a singular mass.
        false_claims: A sentence for each claim that does not hold.
    """

    name: str
    stages: int
    order: int
    embedded_order: int
    interpolant_order: int
    residual: float
    l_stable: bool
    stiffly_accurate: bool
    false_claims: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether all that the method claims is true."""
        return not self.false_claims

    def __str__(self) -> str:
        lines = {
            "stages": f"{self.stages}, in each of a step and its two halves",
            "order": f"y {self.order}, embedded {self.embedded_order}, "
            f"interpolant {self.interpolant_order}",
            "largest residual": f"{self.residual:.1e}",
            "L-stable": "yes" if self.l_stable else "no",
            "stiffly accurate": "yes" if self.stiffly_accurate else "no",
            "claims": "all true" if self.ok else "FALSE: " + "; ".join(self.false_claims),
        }
        return "\n".join([self.name, *(f"  {key:<20}{value}" for key, value in lines.items())])


def stiff_report(method: Rosenbrock) -> StiffReport:
    """Analyse a method whose claims may be false."""
    found = method.findings
    return StiffReport(
        method.name,
        method.stages,
        *found.orders,
        residual=found.residual,
        l_stable=found.l_stable,
        stiffly_accurate=found.stiffly_accurate,
        false_claims=tuple(method.false_claims),
    )
