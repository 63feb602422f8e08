"""The state that regular doses settle into, as the fixed point of one dosing interval."""

import jax
import jax.numpy as jnp
import optimistix as optx

import gee_jax as gee

UPTAKE, CLEARANCE, VOLUME = 1.0, 0.1, 12.0
REGIMEN = {"dose": 100.0, "interval": 12.0}


def body(t: jax.Array, y: jax.Array, regimen: dict) -> jax.Array:
    """The amounts in the gut and in the blood."""
    return jnp.array([-UPTAKE * y[0], UPTAKE * y[0] - CLEARANCE * y[1]])


def one_interval(y: jax.Array, regimen: dict) -> jax.Array:
    """From the state just before a dose to that just before the next."""
    dose = gee.Impulses([0.0], lambda t, y, regimen, i: y.at[0].add(regimen["dose"]))
    steps = gee.GlobalTol(1e-9, 1e-9)
    return gee.solve(body, (0, regimen["interval"]), y, regimen, impulses=dose, steps=steps).ys[-1]


def trough(regimen: dict) -> jax.Array:
    """The lowest level in the blood, once every interval is like the last."""
    newton = optx.Newton(rtol=1e-7, atol=1e-7)
    return optx.fixed_point(one_interval, newton, jnp.zeros(2), regimen).value[1] / VOLUME


def main() -> tuple[jax.Array, dict]:
    level, slopes = jax.value_and_grad(trough)(jax.tree.map(jnp.asarray, REGIMEN))
    print(f"the trough is {level:.4f}")
    print(f"one more mg adds {slopes['dose']:.4f}, and one more hour {slopes['interval']:.4f}")
    return level, slopes


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = main()
