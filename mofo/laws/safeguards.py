"""What makes the default controller safe: four laws, each of which wraps another.

Their constants were fitted to the grids `FITTED` in tests/robustness/studies.py. book/robustness.md
shows what each law is worth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mofo.core.checks import Array
from mofo.core.law import Law, Situation
from mofo.core.limits import ROUNDING, UNLIMITED, Limits
from mofo.core.metric import Metric
from mofo.study.node import Node

VISIBLE = 1e-6  # pu; a smaller effect on the outputs may be the rounding of the power flow
NEGLIGIBLE = 1e-5  # of an input's range: a tenth of the default settling band


class Aids(NamedTuple):
    """The `now.report` of the safeguards. Their `now.u` is the set points in force."""

    measured: Array  # each input's reading, or its set point if it has none
    uncontrolled: Array  # what each input would be with no control
    share_borne: Callable[[Array, Array], float]  # see `OwnModel.share_borne`


def safeguarded(law: Law, node: Node, stepping: Callable[[Law], Law] | None = None) -> Law:
    """Wrap `law` in all four. `stepping` wraps a law so that it moves taps in whole steps."""
    law = LimitMoves(AdaptDamping(law), node.is_top)
    if stepping:
        law = stepping(law)
    return WaitForEffect(SkipStuckUnits(law))


@dataclass(frozen=True)
class Wrapper:
    inner: Law

    @property
    def gain(self) -> float:
        return self.inner.gain


# Waiting for the effect

PROMPT = 0.8  # a response is complete if one step brings this share of the predicted effect
STILL = 0.05  # or once it has changed by less than this share in the later half of its time
LONGEST_DELAY = 8  # steps; a run counts as settled after 10 steps at rest
LONGEST_RESPONSE = 40  # steps; what still changes then is taken for a drift of the grid
MAY_BE_MISSING = 0.3  # of a move, when the next is made: the prediction is only as good as H

SUDDEN = 2.0  # a move is tested if its effect is this many times that of the recent ones
FADE = 0.8  # a step's factor on the effect of the recent moves
FITS = 0.35  # a smaller misfit takes two changes in a row that one delay explains
AS_KNOWN = 0.2  # a test that agrees with the known response to this share need not go on


class Test(NamedTuple):
    """One move, held until the outputs have stopped responding to it."""

    y: Array  # before it
    effect: Array  # H Δu
    shares: tuple[float, ...] = ()  # of the effect that had arrived after 1, 2, ... steps


class Waiting(NamedTuple):
    delivered: Array  # the set points, less what is estimated to be on its way
    y: Array  # the outputs that belong to `delivered`
    inner: Any = None
    feasible: bool = True
    test: Test | None = None
    recent: float = 0.0  # the effect of the largest recent move
    missing: tuple[float, ...] = ()  # the share of a move yet to come after 1, 2, ... steps
    moves: tuple[Array, ...] = ()  # of the set points in the last steps, the newest first
    waited: int = 0  # steps since the last move
    task_changed: bool = False  # in any of these
    effects: tuple[Array, ...] = ()  # of the last steps' moves, the newest first
    misfits: Any = 1.0  # for each delay: how badly it explains the last changes of the outputs


@dataclass(frozen=True)
class WaitForEffect(Wrapper):
    """Against delay and slow units: do not correct an error again while a correction is under way.

    Each sudden move is a test, which measures how the outputs respond over time. After any other
    move, wait until most of it has arrived, and add the rest to the outputs (a Smith predictor).
    """

    def __call__(self, now: Situation, memory: Waiting | None) -> tuple[Array, Waiting]:
        u = now.u
        memory = memory or Waiting(now.u, now.y)
        if memory.test:
            memory = _follow_test(now, memory, memory.test)
        memory = _follow_delivery(now, _follow_delay(now, memory))

        missing = memory.missing[memory.waited :]
        task_changed = now.task_changed
        task_changed |= memory.task_changed
        if memory.test or (missing and missing[0] > MAY_BE_MISSING):
            now.feasible = memory.feasible
            memory = _after(memory, 0 * u, np.zeros(len(now.y)))
            return u, memory._replace(waited=memory.waited + 1, task_changed=task_changed)

        y = memory.y
        if (coming := u - memory.delivered).any():
            y = y + now.sensitivity @ coming
        u_next, inner = self.inner(now.replace(y=y.copy(), task_changed=task_changed), memory.inner)
        u_next = now.limits.clip(u_next)

        effect = effect_of(u_next - u, now)
        size = float(np.linalg.norm(effect))
        return u_next, _after(memory, u_next - u, effect)._replace(
            inner=inner,
            feasible=now.feasible,
            test=Test(memory.y, effect) if size > max(SUDDEN * memory.recent, VISIBLE) else None,
            recent=max(size, FADE * memory.recent),
            waited=0,
            task_changed=False,
        )


def _after(memory: Waiting, move: Array, effect: Array) -> Waiting:
    kept = LONGEST_RESPONSE if memory.test else max(len(memory.missing), LONGEST_DELAY)
    moves, effects = (move, *memory.moves[:kept]), (effect, *memory.effects[:LONGEST_DELAY])
    return memory._replace(moves=moves, effects=effects)


def _follow_delay(now: Situation, memory: Waiting) -> Waiting:
    """Take another delay if the outputs keep showing the effects of the moves of that age."""
    change = limited(np.where(now.fresh, now.y - memory.y, 0.0), now.limits)
    if len(memory.effects) <= LONGEST_DELAY or (size := np.linalg.norm(change)) < VISIBLE:
        return memory
    misfit = np.linalg.norm(np.array(memory.effects) * now.fresh - change, axis=1) / size
    misfits = (memory.misfits + np.minimum(misfit, 1)) / 2
    known = min(sum(share > MAY_BE_MISSING for share in memory.missing), LONGEST_DELAY)
    if misfits.min() < FITS < misfits[known] / 2:
        memory = memory._replace(missing=(1.0,) * int(misfits.argmin()), test=None)
    return memory._replace(misfits=misfits)


def _follow_delivery(now: Situation, memory: Waiting) -> Waiting:
    """Return the memory with what the outputs show of the set points by now."""
    missing = [1 - share for share in memory.test.shares] if memory.test else memory.missing
    delivered = now.u - sum(s * move for s, move in zip(missing, memory.moves, strict=False))
    y = now.y
    if not (fresh := now.fresh).all():  # the controller's own guess knows of no delay
        y = np.where(fresh, y, memory.y + now.sensitivity @ (delivered - memory.delivered))
    return memory._replace(delivered=delivered, y=y)


def _follow_test(now: Situation, memory: Waiting, test: Test) -> Waiting:
    """Add this step's outputs to the test, and end it if it is complete or spoiled."""
    is_read = now.fresh & np.isfinite(test.y)
    change = limited(np.where(is_read, now.y - test.y, 0.0), now.limits)
    effect = test.effect * is_read
    last = test.shares[-1] if test.shares else 0.0
    share = float(change @ effect / (effect @ effect)) if effect.any() else last
    shares = np.array([*test.shares, share])

    has_begun = share > STILL
    is_disturbed = np.linalg.norm(change - max(share, 0) * effect) > np.linalg.norm(effect)
    known = memory.missing[len(test.shares) : len(shares)]
    is_as_known = known and known[0] <= MAY_BE_MISSING and abs(1 - share - known[0]) < AS_KNOWN
    is_too_long = len(shares) > (LONGEST_RESPONSE if has_begun else LONGEST_DELAY)
    if is_disturbed or is_as_known or is_too_long:
        return memory._replace(test=None)

    later_half = shares[(len(shares) - 1) // 2 :]
    if share - last > PROMPT or (len(shares) > 1 and np.ptp(later_half) < STILL * share):
        # The final share is not 1 if H is wrong or a unit is stuck. Neither is a matter of time.
        missing = np.trim_zeros((1 - shares / share).round(3), "b")
        return memory._replace(test=None, missing=tuple(missing.tolist()))
    return memory._replace(test=test._replace(shares=tuple(shares.tolist())))


# Skipping stuck units

FOLLOWED = 0.1  # an input that makes less than this share of what it was asked has ignored it
READABLE = 0.01  # of an input's range: a meter may not show a smaller move
IGNORED = 2  # steps in a row, after which an input counts as stuck


class Skipping(NamedTuple):
    u: Array  # each input's reading when it last followed
    asked: Array  # the sum of its moves since then
    ignored: Array  # the steps in which that sum was readable
    inner: Any = None


@dataclass(frozen=True)
class SkipStuckUnits(Wrapper):
    """Let the others plan without an input whose measured power ignores its set point.

    Otherwise every step gives it a share of the correction, and that share is never delivered. It
    is still asked for that share, so it is used again as soon as its meter shows a response.
    """

    def __call__(self, now: Situation, memory: Skipping | None) -> tuple[Array, Skipping]:
        u = now.u.copy()
        limits = now.limits
        measured = now.report.measured
        last = memory or Skipping(measured, 0 * u, 0 * u)
        followed = abs(measured - last.u) > FOLLOWED * abs(last.asked)
        is_readable = abs(last.asked) > READABLE * widths(limits)
        ignored = np.where(followed, 0, last.ignored + is_readable)

        u_next, inner = self.inner(now, last.inner)
        if (stuck := ignored >= IGNORED).any():
            feasible = now.feasible
            without = within(limits, u, np.where(stuck, 0.0, np.inf))
            others, inner = self.inner(now.replace(limits=without), last.inner)
            u_next = np.where(stuck, u_next, others)
            now.feasible = feasible
        asked = np.where(followed, 0.0, last.asked) + u_next - u
        return u_next, Skipping(np.where(followed, measured, last.u), asked, ignored, inner)


# Limiting the moves

SHRINK, GROW = 0.5, 1.5  # their product is below 1, so that an oscillation decays
MANY_INPUTS = 500  # with more, a QP in which the grid limits give way takes many power flows' time
SMALLEST_REACH = 1e-7  # the solvers cannot tell narrower limits apart
HARMLESS = 1e-4  # of each input's range: a smaller move is not tried on the model
LEAST_SHARE = 0.1  # of the largest move: a narrower limit would take too long to open again


class Point(NamedTuple):
    u: Array
    y: Array
    reference: Any


class Limiting(NamedTuple):
    reach: Any  # each input's move limit, as a share of its range
    move: Array  # the last one, in the same unit
    start: Point  # where that move began
    inner: Any = None
    recent: float = 0.0  # the largest change of an output that recent moves can explain


@dataclass(frozen=True)
class LimitMoves(Wrapper):
    """Against errors of the linear model: let no input move by more than a share of its range.

    That share shrinks when the input turns back, and grows while it uses all of it. A new task
    or a disturbance opens it again. Each move is then halved until the model's power flow bears it.
    """

    is_top: bool  # a lower layer's task changes with each move of the layer above

    def __call__(self, now: Situation, last: Limiting | None) -> tuple[Array, Limiting]:
        u = now.u.copy()
        y = now.y.copy()
        width = widths(now.limits)
        here = Point(u, y, now.reference)
        start = now.limits.clip(u)
        if last is None or (self.is_top and now.task_changed):
            last = Limiting(1.0, 0 * u, here, last and last.inner)
        recent = max(largest(effect_of(u - last.start.u, now)), FADE * last.recent)
        reach = np.maximum(last.reach, largest(limited(y - last.start.y, now.limits)) - 2 * recent)
        if not self.is_top:
            request = np.linalg.norm(now.reference - last.start.reference)
            reach = np.maximum(reach, float(request / (np.linalg.norm(width) or 1.0)))
            now = now.replace(limits=_half_the_room(now.limits, y))

        u_next, inner = self._limited_step(now, last.inner, reach)
        is_small = (abs(u_next - start) <= HARMLESS * width).all()
        share = 1.0 if is_small else now.report.share_borne(start - u, u_next - start)
        u_next = u_next if share == 1 else start + share * (u_next - start)

        move = (u_next - start) / np.where(width > 0, width, np.inf)
        return u_next, Limiting(
            _next_reach(reach, move, last.move, share), move, here, inner, recent
        )

    def _limited_step(self, now: Situation, memory: Any, reach: Array) -> tuple[Array, Any]:
        limits = now.limits
        start = now.limits.clip(now.u)
        longest = reach * widths(limits)
        u_next, inner = self.inner(now, memory)
        u_next = limits.clip(u_next)
        move = u_next - start
        too_far = abs(move) > longest
        if not too_far.any() or limits.rows_broken_by(start):
            return u_next, inner
        if len(move) > MANY_INPUTS:  # shorten the whole move, and solve nothing
            return start + move * (longest[too_far] / abs(move[too_far])).min(), inner
        # Else an input with a wide limit would leap, to make up for one with a narrow limit.
        size = largest(move / np.where(longest > 0, widths(limits), np.inf))
        longest = np.minimum(longest, size * widths(limits))
        feasible = now.feasible
        near = within(limits, start, longest)
        u_next, inner = self.inner(now.replace(limits=near), memory)
        now.feasible = feasible  # the run reports on the grid, and not on the move limit
        return near.clip(u_next), inner


def _next_reach(reach: Array, move: Array, last: Array, share_borne: float) -> Array:
    if not (size := largest(move)):  # at rest, so no caution is left for the next disturbance
        return np.ones(len(move))
    turned: Any = (move * last < 0) & (abs(move) > NEGLIGIBLE)
    is_used: Any = abs(move) >= 0.99 * reach  # to within the solver's tolerance
    if len(move) > MANY_INPUTS:  # their move is shortened as a whole, so they share one limit
        turned = move @ last < 0 and size > NEGLIGIBLE
        is_used = is_used.any()
    reach = np.where(turned, SHRINK * np.minimum(reach, size), np.where(is_used, GROW, 1) * reach)
    least = max(LEAST_SHARE * size, SMALLEST_REACH)
    return np.maximum(np.minimum(reach, GROW * size if share_borne < 1 else 1.0), least)


def _half_the_room(limits: Limits, y: Array) -> Limits:
    """Leave half of each voltage's distance to its limits to the layer above, which moves too."""
    here = np.nan_to_num(limits.scalars(y)).clip(limits.y_min, limits.y_max)
    return replace(limits, y_min=(limits.y_min + here) / 2, y_max=(limits.y_max + here) / 2)


# Adapting the damping

ONLY_DAMPS = 0.01  # a diagonal of G below this share of the rest is no part of the cost
REPEATED = 0.9  # the cosine between two moves, from which they count as the same direction
DAMPING_STEP = 4.0  # the factor by which the damping falls and rises
LEAST_DAMPING = 1e-4  # as a share of G's own, so that the QP stays well conditioned


class Damping(NamedTuple):
    share: float  # of G's diagonal
    move: Array  # the last one
    inner: Any = None


@dataclass(frozen=True)
class AdaptDamping(Wrapper):
    """Against slow convergence in a direction that the inputs steer only weakly.

    As in the Levenberg-Marquardt method, lower the damping in G while the moves repeat, and raise
    it again when one turns back.
    """

    def __call__(self, now: Situation, memory: Damping | None) -> tuple[Array, Damping]:
        u = now.u.copy()
        G = now.metric
        share, last, inner = memory or Damping(1.0, 0 * u)
        if now.task_changed:  # moves also repeat behind a target that moves
            share = 1.0
            last = 0 * u
        if share < 1:
            now = now.replace(metric=Metric(share * G.diagonal, G.factor))
        u_next, inner = self.inner(now, inner)
        # A rounding error is no move. Else its sign would decide here, and in the laws around this.
        u_next = np.where(abs(u_next - u) > ROUNDING * widths(now.limits), u_next, u)

        move = u_next - u
        if move @ last < 0:
            share = min(share * DAMPING_STEP, 1.0)
        elif move @ last > REPEATED * np.linalg.norm(move) * np.linalg.norm(last):
            if G.diagonal.max() < ONLY_DAMPS * (G.factor**2).sum():
                share = max(share / DAMPING_STEP, LEAST_DAMPING)
        return u_next, Damping(share, move, inner)


# What they share


def limited(y: Array, limits: Limits) -> Array:
    """Return the outputs that have a limit, with 0 for a missing one. All are in per unit."""
    has_limit = np.isfinite(limits.y_min) | np.isfinite(limits.y_max)
    has_limit = np.concatenate((has_limit, np.isfinite(limits.flow_max).repeat(2)))
    return np.where(has_limit & np.isfinite(y), y, 0.0)


def effect_of(move: Array, now: Situation) -> Array:
    """Return H Δu for the outputs that have a limit and a reading."""
    if not move.any():
        return np.zeros(len(now.y))
    return limited(np.where(np.isfinite(now.y), now.sensitivity @ move, 0.0), now.limits)


def largest(values: Array) -> float:
    return float(abs(values).max(initial=0.0))


def widths(limits: Limits) -> Array:
    """Return each input's range. One with no limits gets the largest of the others."""
    ranges = limits.u_max - limits.u_min
    bounded = ranges < UNLIMITED
    return np.where(bounded, ranges, ranges[bounded].max(initial=0.0) or 1.0)


def within(limits: Limits, u: Array, reach: Array) -> Limits:
    """Return the limits that keep each input within `reach` of `u` too."""
    u = limits.clip(u)
    return replace(limits, u_min=limits.clip(u - reach), u_max=limits.clip(u + reach))
