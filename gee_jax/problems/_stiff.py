"""The classical stiff test problems."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems._classic import van_der_pol
from gee_jax.problems._problem import problem
from gee_jax.problems._reactions import amounts, network

_BOOK = "Hairer and Wanner, Solving Ordinary Differential Equations II, chapter IV"
_GRID = 20, 32


def _robertson(t: Any, y: Any, args: Any) -> Any:
    slow = args["k1"] * y[0] - args["k3"] * y[1] * y[2]
    fast = args["k2"] * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def _hires(t: Any, y: Any, args: Any) -> Any:
    k1, k2, k3, k4, k5, k6 = (args[f"k{i}"] for i in range(1, 7))
    binding = args["bind"] * y[5] * y[7]
    bound = binding - (args["release"] + args["convert"]) * y[6]
    return jnp.array(
        [
            -k1 * y[0] + k2 * y[1] + k3 * y[2] + args["supply"],
            k1 * y[0] - (k2 + k3) * y[1],
            -(k3 + k1) * y[2] + k2 * y[3] + k5 * y[4],
            k3 * y[1] + k1 * y[2] - (k2 + k4) * y[3],
            -(k1 + k5) * y[4] + k2 * y[5] + k6 * y[6],
            -binding + k4 * y[3] + k1 * y[4] - k2 * y[5] + args["release"] * y[6],
            bound,
            -bound,
        ]
    )


def _oregonator(t: Any, y: Any, args: Any) -> Any:
    s, q, w = (args[key] for key in "sqw")
    return jnp.array(
        [
            s * (y[1] + y[0] * (1 - q * y[0] - y[1])),
            (y[2] - (1 + y[0]) * y[1]) / s,
            w * (y[0] - y[2]),
        ]
    )


def _prothero_robinson(t: Any, y: Any, args: Any) -> Any:
    return args["rate"] * (y - jnp.sin(t)) + jnp.cos(t)


def _kaps(t: Any, y: Any, args: Any) -> Any:
    return jnp.array([args["rate"] * (y[1] ** 2 - y[0]) - 2 * y[0], y[0] - y[1] * (1 + y[1])])


def _e5(t: Any, y: Any, args: Any) -> Any:
    first, second = args["a"] * y[0], args["b"] * y[0] * y[2]
    radical, complex_ = first - args["mc"] * y[1] * y[2], second - args["c"] * y[3]
    # As a difference of the other two, the third keeps y₂ − y₃ − y₄ at zero through rounding.
    return jnp.array([-first - second, radical, radical - complex_, complex_])


def _second_differences(u: Any, left: float, right: float) -> Any:
    """Over the interior points of an even grid on [0, 1]."""
    padded = jnp.pad(u, 1, constant_values=(left, right))
    return (padded[2:] - 2 * u + padded[:-2]) * (len(u) + 1) ** 2


def _brusselator(t: Any, y: Any, args: Any) -> Any:
    u, v = jnp.split(y, 2)
    reaction = u * u * v - 3 * u
    du = 1 + reaction - u + args["alpha"] * _second_differences(u, 1, 1)
    return jnp.concatenate([du, args["alpha"] * _second_differences(v, 3, 3) - reaction])


def _allen_cahn(t: Any, y: Any, args: Any) -> Any:
    return args["diffusion"] / 4 * _second_differences(y, -1, 1) + y - y**3


_X, _Z = (np.arange(1, n + 1) / (n + 1) for n in _GRID)

STIFF_CLASSICS = (
    problem(
        "robertson", _robertson, 1e5, [1, 0, 0], {"k1": 0.04, "k2": 3e7, "k3": 1e4}, source=_BOOK
    ),
    problem(
        "hires",
        _hires,
        321.8122,
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        {"k1": 1.71, "k2": 0.43, "k3": 8.32, "k4": 0.69, "k5": 0.035, "k6": 0.43}
        | {"bind": 280.0, "release": 0.69, "convert": 1.12, "supply": 0.0007},
        source=_BOOK,
    ),
    problem("van_der_pol_stiff", van_der_pol, 3000, [2, 0], {"mu": 1000.0}, source=_BOOK),
    problem(
        "oregonator",
        _oregonator,
        360,
        [1, 2, 3],
        {"s": 77.27, "q": 8.375e-6, "w": 0.161},
        source=_BOOK,
    ),
    *(
        problem(name, _prothero_robinson, 10, [0], {"rate": rate}, lambda t: [np.sin(t)], _BOOK)
        for name, rate in (("prothero_robinson", -1e3), ("prothero_robinson_stiffer", -1e6))
    ),
    problem(
        "kaps",
        _kaps,
        5,
        [1, 1],
        {"rate": 1e6},
        lambda t: [np.exp(-2 * t), np.exp(-t)],
        "Kaps (1981)",
    ),
    problem(
        "brusselator_pde",
        _brusselator,
        10,
        np.concatenate([1 + np.sin(2 * np.pi * _X), 3 + 0 * _X]),
        {"alpha": 0.02},
        source=_BOOK,
    ),
    problem(
        "allen_cahn_pde",
        _allen_cahn,
        70,
        0.53 * (2 * _Z - 1) + 0.47 * np.sin(-1.5 * np.pi * (2 * _Z - 1)),
        {"diffusion": 0.01},
        source="Trefethen, Spectral Methods in MATLAB, program 34, on an even grid",
    ),
    problem(
        "e5",
        _e5,
        1e10,
        [1.76e-3, 0, 0, 0],
        {"a": 7.89e-10, "b": 1.1e7, "c": 1.13e3, "mc": 1.13e9},
        source=_BOOK,
    ),
    network(
        "pollu",
        60,
        amounts(
            "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5",
            **{"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007},
        ),
        [
            *(("NO2 -> NO + O3P", 0.35), ("NO + O3 -> NO2", 26.6)),
            *(("HO2 + NO -> NO2 + OH", 1.23e4), ("HCHO -> HO2 + HO2 + CO", 8.6e-4)),
            *(("HCHO -> CO", 8.2e-4), ("HCHO + OH -> HO2 + CO", 1.5e4)),
            *(("ALD -> MEO2 + HO2 + CO", 1.3e-4), ("ALD + OH -> C2O3", 2.4e4)),
            *(("C2O3 + NO -> NO2 + MEO2 + CO2", 1.65e4), ("C2O3 + NO2 -> PAN", 9e3)),
            *(("PAN -> C2O3 + NO2", 0.022), ("MEO2 + NO -> CH3O + NO2", 1.2e4)),
            *(("CH3O -> HCHO + HO2", 1.88), ("NO2 + OH -> HNO3", 1.63e4), ("O3P -> O3", 4.8e6)),
            *(("O3 -> O1D", 3.5e-4), ("O3 -> O3P", 0.0175), ("O1D -> OH + OH", 1e8)),
            *(("O1D -> O3P", 4.44e11), ("SO2 + OH -> SO4 + HO2", 1240), ("NO3 -> NO", 2.1)),
            *(("NO3 -> NO2 + O3P", 5.78), ("NO2 + O3 -> NO3", 0.0474)),
            *(("NO3 + NO2 -> N2O5", 1780), ("N2O5 -> NO3 + NO2", 3.12)),
        ],
        "Verwer, SIAM J. Sci. Comput. 15, 1243 (1994)",
    ),
)
