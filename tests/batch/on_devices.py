"""Run by test_devices.py with four CPU devices, which must be set before JAX starts."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

import gee_jax as gee
from tests.helpers import CHEAP, decay

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
OPTIONS = {"steps": gee.LocalTol(1e-8, 1e-8), "method": CHEAP, "backend": sys.argv[1]}


def ends(y0, k, **options):
    return gee.solve_batch(decay, (0, 1), y0, k, **OPTIONS, **options).corrected


def check(found, y0):
    np.testing.assert_allclose(np.asarray(found)[:, 0], y0 * np.exp(-2), atol=1e-7)


prime, even = np.linspace(1, 2, 101), np.linspace(1, 2, 100)
check(ends(prime, 2.0), prime)
assert ends(even, 2.0).sharding.num_devices == 4

auto = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
gradient = jax.jit(jax.grad(lambda k: ends(prime, k, mesh=auto).sum())).lower(2.0).compile()
np.testing.assert_allclose(gradient(2.0), -prime.sum() * np.exp(-2), rtol=1e-6)
collectives = re.findall(r" (?:all-reduce|all-gather|collective-permute)\(.*", gradient.as_text())
assert collectives and not any("while" in line for line in collectives), collectives

explicit = jax.make_mesh((4,), ("x",), (AxisType.Explicit,))
sharded = jax.device_put(even, NamedSharding(explicit, jax.P("x")))
check(ends(sharded, 2.0), even)
check(jax.jit(ends)(sharded, 2.0), even)
check(ends(prime, 2.0, mesh=explicit), prime)


def one(y0, k):
    return gee.solve(decay, (0, 1), y0, k, **OPTIONS).corrected


by_hand = jax.shard_map(
    jax.vmap(one, (0, None)), mesh=auto, in_specs=(jax.P("a"), jax.P()), out_specs=jax.P("a")
)
check(jax.jit(by_hand)(even, 2.0), even)
by_k = jax.jit(jax.grad(lambda k: jnp.sum(by_hand(even, k))))(2.0)
np.testing.assert_allclose(by_k, -even.sum() * np.exp(-2), rtol=1e-6)
with jax.set_mesh(explicit):
    check(jax.jit(jax.vmap(one, (0, None)))(sharded, 2.0), even)


def closing_over(k):
    return gee.solve(lambda t, y, _: -k[0] * y, (0, 1), 1.0, **OPTIONS).corrected


each_its_own = jax.shard_map(closing_over, mesh=auto, in_specs=jax.P("a"), out_specs=jax.P("a"))
np.testing.assert_allclose(jax.jit(each_its_own)(np.array([1.0, 2.0])), np.exp([-1, -2]), atol=1e-7)
