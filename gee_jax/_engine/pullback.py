"""The cotangents of a solve's inputs, from those of its outputs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import Lane, Point, first_point, replay
from gee_jax._engine.finish import end_of, event_root
from gee_jax._engine.forward import frame_of
from gee_jax._engine.plan import Array, End, Inputs, Piece, Plan, Records
from gee_jax._engine.reverse import sweep_back
from gee_jax._engine.saving import for_each_save, sample_at, step_record
from gee_jax._engine.system import Frame, System
from gee_jax._engine.tuning import Target, tune

# A shared input up to this size gets a cotangent in each lane, to be summed once at the end.
_SMALL = 64


def _keep(mask: Any, tree: Any) -> Any:
    """The tree with None where the mask is false."""
    return jax.tree.map(lambda wanted, leaf: leaf if wanted else None, mask, tree)


def _fill(chosen: Any, tree: Any) -> Any:
    return jax.tree.map(
        lambda a, b: b if a is None else a, chosen, tree, is_leaf=lambda a: a is None
    )


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def pullback(
    plan: Plan, inputs: Inputs, wanted: Inputs, end: End, records: Records, target: Target
) -> Inputs:
    """The cotangent of each input that `wanted` marks, and None for the rest."""
    size = len(end.time)
    system = System(plan, tune(plan, inputs, size, target))
    width = system.tuning.width
    if size == width:
        return _pull_tile(system, inputs, wanted, end, records)
    assert inputs.effort is not None
    # Trajectories that take equally long share a tile.
    order = jnp.argsort(jnp.broadcast_to(inputs.effort, size)).astype(jnp.int32)
    tiles = jnp.pad(order, (0, -size % width), constant_values=size).reshape(-1, width)

    def add_tile(total: Inputs, rows: Array) -> tuple[Inputs, None]:
        tile = lanes.take(inputs, rows, 0)
        padding = jnp.where(rows < size, tile.setting.fault, 1)
        tile = tile._replace(setting=tile.setting._replace(fault=padding))
        part = _pull_tile(system, tile, wanted, *lanes.take((end, records), rows, 0))
        return jax.tree.map(
            lambda a, b: a + b if len(a) == 1 else a.at[rows].add(b, mode="drop"), total, part
        ), None

    return lax.scan(add_tile, _zeros(_keep(wanted, inputs)), tiles)[0]


def _pull_tile(
    system: System, inputs: Inputs, wanted: Inputs, end: End, records: Records
) -> Inputs:
    width = len(end.time)

    def per_lane(wanted: bool, a: Array) -> Array:
        return jnp.broadcast_to(a, (width, *a.shape[1:])) if wanted else a

    small = jax.tree.map(lambda w, a: w and math.prod(a.shape[1:]) <= _SMALL, wanted, inputs)
    widened = jax.tree.map(per_lane, small._replace(tables=wanted.tables), inputs)
    tile = _Tile(system, frame_of(widened, width), wanted, lanes.to_lanes(end), records)
    assert inputs.effort is not None
    (point, totals, saves), steps = sweep_back(
        system, tile.frame, inputs.effort.max(), tile.at_end, tile.at_step, tile.nothing()
    )
    start, _ = tile.pull(lambda frame, *_: first_point(system, frame), steps > 0, None, None, point)
    setting, marks = lanes.from_lanes(_add(totals, start))
    tables = _keep(wanted.tables, inputs.tables)._replace(marks=marks, saves=saves)
    return jax.tree.map(
        lambda a, like: a.sum(axis=0, keepdims=True) if len(like) == 1 else a,
        Inputs(setting, tables),
        _keep(wanted, inputs),
    )


class _Tile:
    """The backward sweep of one tile.

    It carries the cotangents of the current point, of the chosen inputs, and of the save times.
    """

    def __init__(
        self, system: System, frame: Frame, wanted: Inputs, end: End, records: Records
    ) -> None:
        self.system, self.frame, self.end, self.records = system, frame, end, records
        marks = frame.tables.marks.T if wanted.tables.marks else None
        self.chosen = (_keep(wanted.setting, frame.setting), marks)
        self.wants_saves = bool(wanted.tables.saves)
        self.timed = any(
            jax.tree.leaves((wanted.setting.span, wanted.setting.control, wanted.tables.marks))
        )
        width = len(frame.rows)
        self.shares = any(a.shape[-1] != width for a in jax.tree.leaves(self.chosen))

    def nothing(self) -> Any:
        point = jax.eval_shape(partial(first_point, self.system), self.frame)
        saves = self.frame.tables.saves if self.wants_saves else None
        return _zeros((point, self.chosen, saves))

    def pull(
        self, function: Callable[..., Any], live: Array, x: Any, known: Any, cotangent: Any
    ) -> tuple[Any, Any]:
        """Cotangents of the chosen inputs and of `x` through `function(frame, x, known)`.

        Lanes that are not live may hold NaN, and 0·NaN must reach no sum. Their own cotangents are
        masked; for inputs that lanes share, they compute on a live lane's values.
        """
        width, frame, chosen = len(live), self.frame, self.chosen
        if self.shares:
            donors = jnp.where(live, jnp.arange(width), jnp.argmax(live))
            setting, rows, chosen, x, known = lanes.take(
                (frame.setting, frame.rows, chosen, x, known), donors, -1
            )
            frame = Frame(setting, frame.tables, rows)
            cotangent = lanes.select(live, cotangent, _zeros(cotangent))

        def with_chosen(chosen: Any, x: Any) -> Any:
            tables = frame.tables if chosen[1] is None else frame.tables._replace(marks=chosen[1].T)
            return function(Frame(_fill(chosen[0], frame.setting), tables, frame.rows), x, known)

        def masked(a: Array) -> Array:
            mask = lanes.along(live, a) if a.shape[-1] == width else live.any()
            return jnp.where(mask, a, 0)

        return jax.tree.map(masked, jax.vjp(with_chosen, chosen, x)[1](cotangent))

    def at_end(self, lane: Lane, carry: Any) -> Any:
        def end(frame: Frame, point: Point, known: Any) -> End:
            return end_of(self.system, frame, point, *known)

        known = (lane.code, event_root(self.system, self.frame, lane))
        chosen, point = self.pull(end, lane.steps > 0, lane.point, known, self.end)
        return point, chosen, carry[2]

    def at_step(self, lane: Lane, after: Lane, carry: Any) -> Any:
        point, totals, saves = carry
        moved = after.steps > lane.steps

        def step(frame: Frame, point: Point, known: Any) -> tuple[Point, Piece]:
            if not self.timed:
                point = point._replace(time=lax.stop_gradient(point.time))
            return replay(self.system, frame, known[0]._replace(point=point), known[1])

        def piece_of() -> Piece:
            return replay(self.system, self.frame, lane, after)[1]

        # Without save_fn, what is saved is linear in the piece, whose values then only enter the
        # derivatives by time.
        if self.system.plan.save_fn or self.timed or self.wants_saves:
            piece = piece_of()
        else:
            piece = _zeros(jax.eval_shape(piece_of))._replace(
                start=lane.point.time, end=after.point.time
            )
        of_piece, totals, saves = self._pull_records(lane, after, piece, totals, saves)
        chosen, earlier = self.system.tuning.kernel(
            partial(self.pull, step), moved, lane.point, (lane, after), (point, of_piece)
        )
        return lanes.select(moved, earlier, point), _add(totals, chosen), saves

    def _pull_records(self, lane: Lane, after: Lane, piece: Piece, totals: Any, saves: Any) -> Any:
        system, rows = self.system, self.frame.rows

        def recorded(buffers: Any, slots: Array) -> Any:
            return lanes.to_lanes(jax.tree.map(lambda a: lanes.look_up(a, rows, slots), buffers))

        def accumulate(totals: Any, chosen: Any) -> Any:
            return _add(totals, chosen) if system.plan.save_fn else totals

        def pull_time(slots: Array, due: Array, carry: Any) -> Any:
            of_piece, totals, saves = carry
            chosen, (part, of_time) = self.pull(
                lambda frame, x, _: sample_at(system, frame, *x),
                due,
                (piece, lanes.look_up(self.frame.tables.saves, rows, slots)),
                None,
                recorded(self.records.times, slots),
            )
            if saves is not None:
                saves = lanes.store(saves, rows, slots, due, of_time)
            return _add(of_piece, part), accumulate(totals, chosen), saves

        of_piece = _zeros(piece)
        if self.records.steps:
            chosen, of_piece = self.pull(
                lambda frame, piece, _: step_record(system, frame, piece),
                after.steps > lane.steps,
                piece,
                None,
                recorded(self.records.steps, lane.steps),
            )
            totals = accumulate(totals, chosen)
        if self.records.times:
            return for_each_save(lane, after, pull_time, (of_piece, totals, saves))
        return of_piece, totals, saves
