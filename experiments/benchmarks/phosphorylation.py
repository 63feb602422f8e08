"""Reaction networks of any size: a protein with many sites, a kinase and a phosphatase.

Each enzyme binds a form of the protein, and then either lets it go or changes one site. The
equations are written one number at a time, as a code generator writes those of an SBML model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# The rate constants of binding, of letting go and of catalysis lie around these.
_TYPICAL_RATES = (1e3, 1e2, 1.0)
# The first species are the two enzymes, and the protein with no site phosphorylated.
_KINASE, _PHOSPHATASE, _FIRST_FORM = range(3)


class Reaction(NamedTuple):
    """A reaction under mass action, by the numbers of its species."""

    reactants: tuple[int, ...]
    products: tuple[int, ...]


class Network(NamedTuple):
    """The reactions, a rate constant for each, and the first concentrations."""

    reactions: list[Reaction]
    rates: np.ndarray
    y0: np.ndarray

    def f(self, t: Any, y: Any, rates: Any, xp: Any = jnp) -> Any:
        """The right-hand side, in JAX or in NumPy."""
        amounts, changes = list(y), [0.0] * len(y)
        for (reactants, products), flux in zip(self.reactions, rates):
            for i in reactants:
                flux = flux * amounts[i]
            for i in reactants:
                changes[i] = changes[i] - flux
            for i in products:
                changes[i] = changes[i] + flux
        return xp.stack(changes)

    def sbml(self) -> str:
        """The model in SBML, with the species y0, y1, ... and the constants k0, k1, ..."""

        def listed(tag: str, numbers: Sequence[int]) -> str:
            items = "".join(f'<speciesReference species="y{i}"/>' for i in numbers)
            return f"<listOf{tag}>{items}</listOf{tag}>"

        def reaction(number: int, own: Reaction) -> str:
            factors = f"<ci>k{number}</ci>" + "".join(f"<ci>y{i}</ci>" for i in own.reactants)
            return (
                f'<reaction id="r{number}" reversible="false">'
                f"{listed('Reactants', own.reactants)}{listed('Products', own.products)}"
                '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">'
                f"<apply><times/>{factors}</apply></math></kineticLaw></reaction>"
            )

        species = "".join(
            f'<species id="y{i}" compartment="cell" initialConcentration="{y}"/>'
            for i, y in enumerate(self.y0)
        )
        constants = "".join(f'<parameter id="k{i}" value="{k}"/>' for i, k in enumerate(self.rates))
        reactions = "".join(reaction(*each) for each in enumerate(self.reactions))
        return (
            '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
            '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>'
            f"<listOfSpecies>{species}</listOfSpecies>"
            f"<listOfParameters>{constants}</listOfParameters>"
            f"<listOfReactions>{reactions}</listOfReactions></model></sbml>"
        )


def in_sequence(sites: int) -> Network:
    """The sites are phosphorylated in one order, which makes 3·sites + 3 species."""
    return _network(sites + 1, [(form, form + 1) for form in range(sites)])


def in_any_order(sites: int) -> Network:
    """Each site changes on its own, which makes 3·2^sites species and much more fill-in."""
    forms = range(2**sites)
    changes = [(x, x | 1 << site) for x in forms for site in range(sites) if not x >> site & 1]
    return _network(len(forms), changes)


def _network(forms: int, changes: list[tuple[int, int]]) -> Network:
    """The kinase makes each of these changes of form, and the phosphatase undoes it."""
    complexes: dict[tuple[int, int], int] = {}
    reactions, typical = [], []
    for change in changes:
        before, after = (_FIRST_FORM + form for form in change)
        for enzyme, substrate, product in ((_KINASE, before, after), (_PHOSPHATASE, after, before)):
            pair = (enzyme, substrate)
            if pair not in complexes:
                complexes[pair] = _FIRST_FORM + forms + len(complexes)
                reactions += [
                    Reaction(pair, (complexes[pair],)),
                    Reaction((complexes[pair],), pair),
                ]
                typical += _TYPICAL_RATES[:2]
            reactions.append(Reaction((complexes[pair],), (enzyme, product)))
            typical.append(_TYPICAL_RATES[2])
    y0 = np.zeros(_FIRST_FORM + forms + len(complexes))
    y0[[_KINASE, _PHOSPHATASE, _FIRST_FORM]] = 0.5, 0.2, 1
    spread = 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, len(typical))
    return Network(reactions, np.array(typical) * spread, y0)
