"""The times that steps must land on: the next impulse, f's next switch, and events that are due."""

from typing import Any

import jax.numpy as jnp

from gee_jax._solver.arrays import Array, only_derivative_of, select, with_derivative_of
from gee_jax._solver.problem import Halt, Interval, Problem
from gee_jax._solver.run import Agenda, Jump, Run, cursor_at
from gee_jax._solver.switches import timing
from gee_jax._solver.system import System


def first_agenda(system: System, problem: Problem[Any]) -> Agenda | None:
    """At t0."""
    if not (problem.impulses or system.plan.switches):
        return None
    zero, none = jnp.zeros((), system.dtype), jnp.int32(0)
    return Agenda(
        problem.impulses
        and cursor_at(problem.impulses.times, (problem.impulses.times < 0).sum(dtype=jnp.int32)),
        timing.next_switch(system, problem, zero, none, problem.fault == 0)
        if system.plan.switches
        else None,
        zero if system.plan.switches else None,
    )


def impulse_time(problem: Problem[Any], agenda: Agenda | None) -> Array:
    """That of the next; infinite if there is none."""
    if problem.impulses is None or agenda is None or agenda.impulse is None:
        return jnp.full_like(problem.span, jnp.inf)
    slot, time = agenda.impulse
    return only_derivative_of(time, cursor_at(problem.impulses.times, slot).time)


def is_due(run: Run[Any]) -> Array:
    """Whether an event occurs before the time moves on."""
    return (
        jnp.array(False)
        if run.lookout is None or run.lookout.due is None
        else run.lookout.due.any()
    )


def next_halt(system: System, problem: Problem[Any], run: Run[Any]) -> Halt | None:
    """Of several at one time, each ends a step of its own, so that each keeps its derivative."""
    if run.agenda is None and not system.plan.fires_at_rest:
        return None
    time, now, window = impulse_time(problem, run.agenda), run.point.time, None
    if run.agenda and (switch := run.agenda.switch):
        time = jnp.where(switch.time < time, timing.time_of(system, problem, switch), time)
        window = jnp.minimum(switch.entry, switch.anchor), jnp.maximum(switch.entry, switch.anchor)
    time = jnp.where(time < now, with_derivative_of(now, jnp.where(time < now, time, 0)), time)
    return Halt(jnp.where(is_due(run), now, time), window)


def lands_on_switch(problem: Problem[Any], run: Run[Any], end: Array) -> Array:
    """Whether a step that reaches `end` lands on f's next switch."""
    if not (run.agenda and run.agenda.switch):
        return jnp.array(False)
    return (
        (run.agenda.switch.time <= end) & (impulse_time(problem, run.agenda) > end) & ~is_due(run)
    )


def with_remainders(problem: Problem[Any], run: Run[Any], interval: Interval) -> Interval:
    """The interval with its true length, where it starts or ends on a switch."""
    if not (run.agenda and run.agenda.switch) or run.agenda.remainder is None:
        return interval
    late = jnp.where(lands_on_switch(problem, run, interval.end), run.agenda.switch.remainder, 0)
    return interval._replace(size=interval.size + (late - run.agenda.remainder))


def after(
    system: System, problem: Problem[Any], agenda: Agenda | None, jump: Jump
) -> Agenda | None:
    """The agenda once a step has ended in this way."""
    if agenda is None:
        return None
    impulse, switch, remainder = agenda
    if switch:
        old = switch
        found = system.if_any(
            jump.switch,
            lambda: timing.next_switch(system, problem, old.time, old.passed + 1, jump.switch),
            old,
        )
        switch, remainder = (
            select(jump.switch, found, old),
            jnp.where(jump.switch, old.remainder, 0),
        )
    if impulse and problem.impulses:
        impulse = cursor_at(problem.impulses.times, impulse.slot + jump.impulse.astype(jnp.int32))
    return Agenda(impulse, switch, remainder)
