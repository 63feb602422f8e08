"""Stiff reaction networks of 9 to 501 species under `GlobalTol`, beside CVODE."""

import time
from typing import Any

import harness
import jax
import numpy as np
from phosphorylation import Network, in_any_order, in_sequence

import gee_jax as gee

try:
    import roadrunner
except ImportError:
    roadrunner = None

RTOL, ATOL, COUNT = 1e-6, 1e-9, 128
TIMES = np.geomspace(0.01, 300, 12)
# CVODE solves this many of a sweep, and its time is scaled up.
_PEER_ROWS = 16
NETWORKS = [
    *(("in sequence", in_sequence(sites)) for sites in (2, 6, 11, 24, 166)),
    *(("in any order", in_any_order(sites)) for sites in (3, 5, 7)),
]


def in_tolerances(ys: Any, truth: np.ndarray) -> np.ndarray:
    return np.max(abs(np.asarray(ys) - truth) / (ATOL + RTOL * abs(truth)), axis=(-1, -2))


def by_cvode(peer: Any, rows: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
    """The states for each row of rate constants, and the mean time of the integration alone."""
    found, spent, names = [], 0.0, peer.model.getFloatingSpeciesIds()
    for rates in rows:
        peer.resetAll()
        peer.model.setGlobalParameterValues(rates)
        peer.integrator.relative_tolerance = rtol
        peer.integrator.absolute_tolerance = rtol * ATOL / RTOL
        peer.integrator.maximum_num_steps, start = 100_000, time.perf_counter()
        found.append(np.array(peer.simulate(times=[0, *TIMES], selections=names))[1:])
        spent += time.perf_counter() - start
    return np.array(found), spent / len(rows)


def cvode_time(peer: Any, rows: np.ndarray, truth: np.ndarray) -> float:
    """That of one solve, at the loosest tolerance that meets ours in nine rows of ten."""
    for rtol in RTOL * 10 ** -np.arange(0, 5, 0.5):
        ys, spent = by_cvode(peer, rows, rtol)
        if np.mean(in_tolerances(ys, truth) <= 1) >= 0.9:
            break
    return min(spent, by_cvode(peer, rows, rtol)[1])


def row(name: str, network: Network) -> list[Any]:
    spread = np.random.default_rng(1).standard_normal((COUNT, len(network.rates)))
    rows, peer = network.rates * np.exp(0.3 * spread), roadrunner.RoadRunner(network.sbml())
    truth = by_cvode(peer, rows[:_PEER_ROWS], 1e-12)[0]
    theirs, f = cvode_time(peer, rows[:_PEER_ROWS], truth), jax.jit(network.f)

    def solve(rates: Any, steps: Any = gee.GlobalTol(RTOL, ATOL)) -> Any:  # noqa: B008
        options = {"method": "auto", "steps": steps, "save_at": TIMES, "throw": False}
        return gee.solve(f, (0, TIMES[-1]), network.y0, rates, **options)

    def loss(rates: Any) -> Any:
        return (solve(rates, gee.LocalTol(RTOL, ATOL)).ys ** 2).sum()

    one, plain, gradient = (
        lambda g=g: g(rows[0]) for g in map(jax.jit, (solve, loss, jax.grad(loss)))
    )
    first, many = harness.first_call(one), jax.jit(jax.vmap(solve))
    sols = many(rows)
    errors = in_tolerances(sols.ys[:_PEER_ROWS], truth)
    jax.block_until_ready((plain(), gradient()))
    alone, sweep, forward, backward = harness.best_times(
        [one, lambda: many(rows), plain, gradient], budget=0.3
    )
    return [
        name,
        len(network.y0),
        f"{sols.ok.sum()} ({errors.max():.2f})",
        harness.duration(first),
        f"{harness.duration(alone)} ({alone / theirs:.2f})",
        f"{harness.duration(sweep)}: **{theirs * COUNT / harness.CORES / sweep:.1f}×**",
        f"{backward / forward:.1f}",
    ]


def main() -> None:
    options = harness.options(__doc__)
    if roadrunner is None:
        print("libroadrunner is not installed, so the networks are not measured.")
        return
    head = ["sites change", "species", f"ok of {COUNT} (largest error)", "first call"]
    head += ["one solve (over CVODE's time)", "sweep: speed over CVODE", "gradient over solve"]
    rows = [row(*each) for each in NETWORKS]
    harness.publish("networks", harness.markdown(head, rows), options.write)


if __name__ == "__main__":
    main()
