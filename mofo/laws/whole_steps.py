"""For inputs that take whole numbers only, such as a tap position."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mofo.core import Limits, Metric, Situation
from mofo.core.checks import Array
from mofo.core.projection import clipped
from mofo.grid.regulators import ParallelTaps
from mofo.laws.safeguards import Wrapper, effect_of, largest, limited

NEW_SITUATION = 1e-3  # a smaller change of the outputs, in per unit, is not decided on again
TOLERATED = 1e-4  # an operation must lower a violation by more than this


class Memory(NamedTuple):
    inner: Any = None
    made: frozenset[bytes] = frozenset()  # the operations since the grid or the task last changed
    before: Any = None  # u and y before the last of these
    decided: Array | None = None  # the outputs at which it last chose to stay


@dataclass(frozen=True, eq=False)
class WholeSteps(Wrapper):
    """Choose each position from: stay, one up, one down. The inner law sets the other inputs.

    Each choice is judged by the QP with those positions fixed: first by the violation that
    remains, then by gᵀΔ + ½ ΔᵀGΔ. G holds twice the price of an operation on its diagonal, so that
    sum includes the price. No operation is made twice from the same positions until the grid or
    the task changes, so an error of the model cannot make a tap hunt.
    """

    stepped: Array  # where these inputs stand in u
    parallel: ParallelTaps
    metric: Metric | None = None  # to judge by, if the inner law's G is not the cost's curvature

    def __call__(self, now: Situation, memory: Memory | None) -> tuple[Array, Memory]:
        inner, made, before, decided = memory or Memory()
        u, y = now.u.copy(), now.y.copy()
        if now.task_changed:
            made = frozenset()
            decided = None
        elif made and _from_outside(now, *before) > NEW_SITUATION:
            made = frozenset()

        positions = np.round(now.limits.clip(u)[self.stepped])
        held = self._within(now.limits, positions, positions)
        if decided is None or largest(limited(y - decided, held)) > NEW_SITUATION:
            decided = y
            chosen = self._best(now, held, made)
            if chosen is not held:  # what the inner law has learnt belongs to the old positions
                made |= {_operation(positions, chosen.u_min[self.stepped])}
                inner, before, held, decided = None, (u, y), chosen, None
        u_next, inner = self.inner(now.replace(limits=held), inner)
        return held.clip(u_next), Memory(inner, made, before, decided)

    def _best(self, now: Situation, held: Limits, made: frozenset[bytes]) -> Limits:
        """Return the limits that fix the best positions."""
        now = now if self.metric is None else now.replace(metric=self.metric)
        G = now.metric
        positions = held.u_min[self.stepped]
        wanted = now.u - G.solve(now.gradient)
        price = G.diagonal[self.stepped].min() / 2
        if not (G.rank or now.gradient[self.stepped].any()):  # only a grid limit can ask for a step
            if clipped(wanted, now.u, now.y, now.sensitivity, held) is not None:
                return held

        def judged(limits: Limits) -> tuple[float, float, Array]:
            move = now.project(wanted, limits) - now.u
            cost = (now.gradient + G.dot(move) / 2) @ move
            if now.feasible:
                return 0.0, cost, move
            return limits.violation(now.u + move, now.y + now.sensitivity @ move), cost, move

        (violation, cost, _) = judged(held)
        best = held
        near = self._within(now.limits, positions - 1, positions + 1)
        _, lowest, relaxed = judged(near)
        # If a whole step paid its price, then half of it would gain a quarter of that price.
        if not violation and cost - lowest <= price / 4:
            return held
        movable = (now.limits.u_min < now.limits.u_max)[self.stepped]
        for step in (*self.parallel.steps(movable), *_steps(relaxed[self.stepped])):
            new = positions + step
            if (new < near.u_min[self.stepped]).any() or (new > near.u_max[self.stepped]).any():
                continue
            is_new = _operation(positions, new) not in made
            if is_new and self.parallel.allow(positions, new, movable):
                other, dearer, _ = judged(limits := self._within(now.limits, new, new))
                if other < violation - TOLERATED or (other <= violation and dearer < cost):
                    violation, cost, best = other, dearer, limits
        return best

    def _within(self, limits: Limits, low: Array, high: Array) -> Limits:
        u_min = limits.u_min.copy()
        u_max = limits.u_max.copy()
        at = self.stepped
        u_min[at], u_max[at] = (end.clip(u_min[at], u_max[at]) for end in (low, high))
        return replace(limits, u_min=u_min, u_max=u_max)


def _from_outside(now: Situation, u_before: Array, y_before: Array) -> float:
    """Return by how much the outputs have changed beyond twice what the inputs' move explains."""
    change = largest(limited(now.y - y_before, now.limits))
    return change - 2 * largest(effect_of(now.u - u_before, now))


def _steps(relaxed: Array) -> Iterator[Array]:
    """Yield each single step, and each group of the steps that a fractional move needs most."""
    single = np.eye(len(relaxed))
    yield from single
    yield from -single
    order = np.argsort(-abs(relaxed), kind="stable")[: np.count_nonzero(abs(relaxed) > 1e-3)]
    yield from (single[order] * np.sign(relaxed)).cumsum(axis=0)[1:]


def _operation(old: Array, new: Array) -> bytes:
    return np.concatenate((old, new)).astype(int).tobytes()
