"""Solves random mixes of features, and compares the results and their derivatives with the truth.

python -m experiments.combinations.run --mixes 1000
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import gee_jax as gee
from experiments.combinations import model
from experiments.combinations.mixes import COINCIDENCES, Mix, random_mix
from experiments.combinations.posing import FIXED_STEPS, TOLERANCES, Posed

# `GlobalTol` must meet its tolerance. Other steps may err by this many tolerances, and each order
# of derivative by this many times more.
_LOOSER = 10.0
# Fixed steps cross a switch, and each such crossing errs by up to a step's worth of its jump.
_CROSSING_ERROR = 4 * model.SPAN / FIXED_STEPS


class Outcome(NamedTuple):
    """A problem's kind of coincidence, its status, and its largest error over the allowed one."""

    coincidence: str
    code: gee.Code
    error: float

    @property
    def verdict(self) -> str:
        if self.code not in (gee.Code.OK, gee.Code.EVENT):
            return "refused"
        return "right" if self.error <= 1 else "falsely ok"


def _transformed(mix: Mix, outputs: Callable[..., Any]) -> Callable[..., Any]:
    """The outputs, or a derivative of them by their first argument, beside the status code."""

    def loss(*inputs: Any) -> Any:
        ys, code = outputs(*inputs)
        return jnp.sin(ys + jnp.arange(ys.size, dtype=ys.dtype).reshape(ys.shape)).mean(), code

    function = {
        "none": outputs,
        "grad": jax.grad(loss, has_aux=True),
        "jacfwd": jax.jacfwd(outputs, has_aux=True),
        "hessian": jax.hessian(loss, has_aux=True),
    }[mix.derivative]
    function = jax.vmap(function) if mix.batching == "vmap" else function
    return jax.jit(function) if mix.staging == "jit" else function


def _drawn(mix: Mix, coincidence: str, random: np.random.Generator) -> model.Parameters:
    p = model.draw(random, coincidence)
    if mix.crosses_switches and coincidence == "jumps":
        # An event has no derivative worth testing within a step that crosses a switch.
        p = p._replace(starts=p.starts + 0.125, ends=p.ends + 0.125)
    return jax.tree.map(lambda x: x.astype(mix.precision), p)


def _movable(mix: Mix, coincidence: str, p: model.Parameters) -> model.Parameters:
    """1 for each number by which the outputs have a derivative that the manual promises."""
    fixed = ["dose_times", "starts", "ends"] if coincidence == "outputs" else []
    fixed += ["starts", "ends"] if mix.crosses_switches else []
    return model.Parameters(
        *(np.full_like(x, name not in fixed) for name, x in p._asdict().items())
    )


def _allowed(mix: Mix) -> float:
    order = {"none": 0, "hessian": 2}.get(mix.derivative, 1)
    if mix.crosses_switches:
        return _CROSSING_ERROR
    return min(TOLERANCES[mix.precision] * _LOOSER ** (order + (mix.control != "global")), 0.03)


def outcomes(mix: Mix, random: np.random.Generator, draws: int = 1) -> list[Outcome]:
    """Solve `draws` problems with each kind of coincidence, all with one program."""
    kinds = COINCIDENCES * draws
    drawn = [_drawn(mix, kind, random) for kind in kinds]
    cases = [
        (np.zeros_like(ravel_pytree(p)[0]), p, _movable(mix, kind, p))
        for kind, p in zip(kinds, drawn)
    ]

    def results(outputs: Callable[..., Any], mix: Mix) -> list[Any]:
        def shifted(shift: Any, p: Any, movable: Any) -> Any:
            return outputs(
                jax.tree.map(lambda x, m, d: x + m * d, p, movable, ravel_pytree(p)[1](shift))
            )

        function = _transformed(mix, shifted)
        own = jax.tree.map(lambda x: x.astype(mix.precision), cases)
        if mix.batching == "vmap":
            return list(zip(*function(*jax.tree.map(lambda *x: np.stack(x), *own))))
        return [function(*case) for case in own]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        with jax.enable_x64(mix.precision == "float64"):
            found = jax.device_get(results(Posed(mix).solve, mix))
        with jax.enable_x64(True):
            plain = mix._replace(precision="float64", batching="single", staging="jit")
            true = jax.device_get(results(lambda p: (Posed(plain).exact(p), 0), plain))
    return [
        Outcome(kind, gee.Code(int(code)), float(np.max(abs(x - y) / (1 + abs(y))) / _allowed(mix)))
        for kind, (x, code), (y, _) in zip(kinds, found, true)
    ]


def main() -> int:
    """Print each problem that is not solved right, and the counts. Fail if they fall short."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mixes", type=int, default=1000, help="how many to draw")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first mix")
    parser.add_argument("--draws", type=int, default=3, help="problems of each kind for each mix")
    options, counts = parser.parse_args(), Counter[str]()
    for seed in range(options.first, options.first + options.mixes):
        random, start = np.random.default_rng(seed), time.perf_counter()
        mix = random_mix(random)
        try:
            found = outcomes(mix, random, options.draws)
        except Exception as error:
            counts["crashed"] += 1
            print(seed, *mix, f"crashed: {error!r:.300}", flush=True)
            continue
        counts.update(each.verdict for each in found)
        faults = [
            f"{x.coincidence}: {x.code.name}, {x.error:.2g}" for x in found if x.verdict != "right"
        ]
        print(seed, *mix, f"({time.perf_counter() - start:.0f} s)", *faults, flush=True)
        jax.clear_caches()
    print(dict(counts))
    return int(
        counts["crashed"] or counts["falsely ok"] or counts["refused"] > 0.01 * counts.total()
    )


if __name__ == "__main__":
    sys.exit(main())
