"""Published models from biology, all stiff. `source` also says where the numbers were taken."""

from typing import Any

import jax.numpy as jnp

from gee_jax.problems._problem import problem
from gee_jax.problems._reactions import amounts, network

_CYTOPLASM, _NUCLEUS = 1.4, 0.45


def _stat5(t: Any, y: Any, args: Any) -> Any:
    """STAT5A and STAT5B; then their dimers AA, AB and BB in the cytoplasm, and in the nucleus."""
    signal = 1.25e-7 * args["k_phos"] * jnp.exp(-args["epo_decay"] * t)
    kinds = ("homo", "hetero", "homo")
    formed = [signal * a * b for a, b in ((y[0], y[0]), (y[0], y[1]), (y[1], y[1]))]
    entering = [args[f"k_imp_{kind}"] * x for kind, x in zip(kinds, y[2:5])]
    leaving = [args[f"k_exp_{kind}"] * x for kind, x in zip(kinds, y[5:])]
    aa, ab, bb = (_NUCLEUS / _CYTOPLASM * back - used for back, used in zip(leaving, formed))
    outside = [a - b for a, b in zip(formed, entering)]
    inside = [_CYTOPLASM / _NUCLEUS * a - b for a, b in zip(entering, leaving)]
    return jnp.array([2 * aa + ab, 2 * bb + ab, *outside, *inside])


def _heart_cell(t: Any, y: Any, args: Any) -> Any:
    """The voltage in mV, six gates, and calcium in mM. Time is in ms."""
    v, m, h, j, d, f, x, calcium = y

    def e(rate: float, shift: float) -> Any:
        return jnp.exp(rate * (v + shift))

    def ramp(rate: float, shift: float) -> Any:
        return -(v + shift) / jnp.expm1(rate * (v + shift))

    rates = [
        (ramp(-0.1, 47), 40 * e(-0.056, 72)),
        (0.126 * e(-0.25, 77), 1.7 / (1 + e(-0.082, 22.5))),
        (0.055 * e(-0.25, 78) / (1 + e(-0.2, 78)), 0.3 / (1 + e(-0.1, 32))),
        (0.095 * e(-0.01, -5) / (1 + e(-0.072, -5)), 0.07 * e(-0.017, 44) / (1 + e(0.05, 44))),
        (0.012 * e(-0.008, 28) / (1 + e(0.15, 28)), 0.0065 * e(-0.02, 30) / (1 + e(-0.2, 30))),
        (0.0005 * e(0.083, 50) / (1 + e(0.057, 50)), 0.0013 * e(-0.06, 20) / (1 + e(-0.04, 20))),
    ]
    gates = [a * (1 - gate) - b * gate for (a, b), gate in zip(rates, (m, h, j, d, f, x))]
    sodium = (args["g_na"] * m**3 * h * j + 0.003) * (v - 50)
    slow = args["g_s"] * d * f * (v + 82.3 + 13.0287 * jnp.log(calcium / 1000))
    steady = 4 * (e(0.04, 85) - 1) / (e(0.08, 53) + e(0.04, 53)) + 0.2 * ramp(-0.04, 23)
    potassium = args["g_k1"] * steady + args["g_x1"] * x * (e(0.04, 77) - 1) / e(0.04, 35)
    return jnp.array([-(sodium + slow + potassium), *gates, 0.07 * (1e-4 - calcium) - 1e-4 * slow])


# Each is an enzyme, what it acts on, and what that becomes.
_CASCADE = [
    *(("E1", "KKK", "KKKp"), ("E2", "KKKp", "KKK")),
    *(("KKKp", "KK", "KKp"), ("KKPase", "KKp", "KK"), ("KKKp", "KKp", "KKpp")),
    *(("KKPase", "KKpp", "KKp"), ("KKpp", "K", "Kp"), ("KPase", "Kp", "K")),
    *(("KKpp", "Kp", "Kpp"), ("KPase", "Kpp", "Kp")),
]

BIOLOGY = (
    problem(
        "stat5",
        _stat5,
        240,
        [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0],
        {"epo_decay": 0.026982514, "k_exp_hetero": 1.0006797e-5, "k_exp_homo": 0.006170228}
        | {"k_imp_hetero": 0.016367918, "k_imp_homo": 97749.379, "k_phos": 15766.507},
        source="Boehm et al., J. Proteome Res. (2014), doi:10.1021/pr5006923; PEtab's benchmark",
    ),
    problem(
        "heart_cell",
        _heart_cell,
        1000,
        [-45, 0.01, 0.99, 0.97, 0.003, 1, 0.03, 1.8e-4],
        {"g_na": 4.0, "g_s": 0.09, "g_k1": 0.35, "g_x1": 0.8},
        source="Beeler and Reuter, J. Physiol. 268, 177 (1977); Myokit's file, from -45 mV",
    ),
    network(
        "circadian_clock",
        100,
        amounts("Da Da* Dr Dr* Ma Mr A R C", Da=1, Dr=1),
        [
            *(("Da + A -> Da*", 1), ("Da* -> Da + A", 50), ("Dr + A -> Dr*", 1)),
            *(("Dr* -> Dr + A", 100), ("Da -> Da + Ma", 50), ("Da* -> Da* + Ma", 500)),
            *(("Dr -> Dr + Mr", 0.01), ("Dr* -> Dr* + Mr", 50), ("Ma -> Ma + A", 50)),
            *(("Mr -> Mr + R", 5), ("A + R -> C", 2), ("C -> R", 1), ("Ma ->", 10)),
            *(("Mr ->", 0.5), ("A ->", 1), ("R ->", 0.2)),
        ],
        "Vilar et al., PNAS 99, 5988 (2002); the rates of GillesPy2's example",
    ),
    network(
        "peroxidase",
        1500,
        amounts("NADH O2 H2O2 per3 coI ArH Ar coII NAD* super coIII per2", per3=1.4, ArH=500),
        [
            *(("NADH + O2 -> H2O2", 3e-6), ("per3 + H2O2 -> coI", 18)),
            *(("ArH + coI -> Ar + coII", 0.15), ("coII + ArH -> per3 + Ar", 0.0052)),
            *(("NAD* + O2 -> super", 20), ("per3 + super -> coIII", 17)),
            *(("super + super -> H2O2 + O2", 20), ("NAD* + coIII -> coI", 40)),
            *(("NAD* + NAD* ->", 60), ("per3 + NAD* -> per2", 1.8), ("per2 + O2 -> coIII", 0.1)),
            *(("-> NADH", 0.08), ("-> O2", 0.072), ("O2 ->", 0.006)),
            ("NADH + Ar -> NAD* + ArH", 0.7),
        ],
        "Olsen, Hauser and Kummer, Eur. J. Biochem. 270, 2796 (2003); COPASI's example",
    ),
    network(
        "mapk_cascade",
        150,
        amounts(
            "E1 E2 KKK KKKp KK KKp KKpp KKPase K Kp Kpp KPase "
            + " ".join(f"{enzyme}.{substrate}" for enzyme, substrate, _ in _CASCADE),
            **{"E1": 3e-5, "E2": 3e-4, "KKK": 3e-3, "KK": 1.2},
            **{"KKPase": 3e-4, "K": 1.2, "KPase": 0.12},
        ),
        [
            reaction
            for enzyme, substrate, product in _CASCADE
            for reaction in (
                (f"{enzyme} + {substrate} -> {enzyme}.{substrate}", 1000),
                (f"{enzyme}.{substrate} -> {enzyme} + {substrate}", 150),
                (f"{enzyme}.{substrate} -> {enzyme} + {product}", 150),
            )
        ],
        "Huang and Ferrell, PNAS 93, 10078 (1996); COPASI's example",
    ),
)
