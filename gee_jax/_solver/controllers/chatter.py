"""Noticing steps that go back and forth over a singularity or a switch, and get nowhere."""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._solver.arrays import Array

# Progress is judged once in this many attempts: a power of two, and far more than one jump takes.
_WINDOW = 2048
# Closing in on a single jump makes up to about 30 bad misses.
_MANY_MISSES = 64
# A run crawls if, at its pace, it would need this many times `max_steps`.
_HOPELESS = 100.0
# It has stalled, and ends at once, if a window also adds less than this share to the time.
_STALLED = 1e-6


class Chatter(NamedTuple):
    """The time at the start of this window, its bad misses so far, and the verdict on the last."""

    start: Array
    misses: Array
    crawling: Array


def no_chatter(zero: Array) -> Chatter:
    """Before the first attempt."""
    return Chatter(zero, jnp.int32(0), jnp.array(False))


def listened(
    past: Chatter, attempts: Array, missed: Array, time: Array, span: Array, max_steps: int
) -> tuple[Chatter, Array]:
    """The record after one more attempt, and whether the run has stalled."""
    due, gained = attempts & (_WINDOW - 1) == _WINDOW - 1, time - past.start
    slow = gained * (_HOPELESS * max_steps / _WINDOW) < span - time
    crawling = (past.misses > _MANY_MISSES) & slow
    record = Chatter(
        jnp.where(due, time, past.start),
        jnp.where(due, 0, past.misses + missed.astype(jnp.int32)),
        jnp.where(due, crawling, past.crawling),
    )
    return record, due & crawling & (gained < _STALLED * time)
