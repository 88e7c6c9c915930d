"""A run's account of itself: its status, and the reason for it."""

import numpy as np
import pandas as pd

from mofo.core.checks import Array
from mofo.core.settling import DWELL
from mofo.errors import some
from mofo.record import Record, errors, limits_held


def is_resting(run: Record) -> bool:
    sigma = run.history["sigma"].to_numpy()
    return len(sigma) > DWELL and bool((sigma[-DWELL - 1 :] <= run.settings["band"]).all())


def status_of(run: Record) -> str:
    if run._failure:
        return "failed"
    held = limits_held(run.history)
    over_profiles = "step_hours" in run.settings
    if run.settling_step is not None:
        is_flawless = not over_profiles or (held.all() and _met(run).all())
        return "settled" if is_flawless else "completed"
    end = slice(-DWELL - 1, None)
    band = run.settings["band"]
    has_held = held[end].any() or held[run.settings.get("last_change", end.start) :].any()
    if run.history["infeasible"].to_numpy()[end].all() and not has_held:
        return "infeasible for a layer" if "short_of_means" in run.settings else "infeasible"
    error = errors(run.history)[end]
    is_stuck = not held[end].any() or (error.min() > band and np.ptp(error) < 0.01 * band)
    if is_resting(run) and is_stuck:
        return "stationary off target"
    return "completed" if over_profiles else "unsettled"


def reason_of(run: Record) -> str:
    """That status in a sentence."""
    if run._failure:
        return run._failure
    status = status_of(run)
    if "step_hours" in run.settings:
        return f"{status}: {'; '.join(_over_profiles(run) + _short_of_means(run))}"
    if status == "settled":
        return f"settled at step {run.settling_step}"
    last = run.history.iloc[-1]
    steps = len(run.history) - 1
    parts = [f"{status} after {steps} step{'s' * (steps != 1)}"]
    if "distance_mva" in last:
        parts.append(f"{last.distance_mva:.3g} MVA from the target")
    exhausted = run.inputs[:0] if status == "unsettled" else run.exhausted()
    return "; ".join(parts + _short_of_means(run) + shortfalls(run.violations(), exhausted))


def _short_of_means(run: Record) -> list[str]:
    if not (short := run.settings.get("short_of_means")):
        return []
    return [
        f"at step {short['step']}, {some('layer', list(map(repr, short['layers'])))} could not "
        "hold limits that all layers together could hold"
    ]


def _met(run: Record) -> Array:
    """Tell for each interval whether it ended at its target. With no target, there are none."""
    if "distance_mva" not in run.history or "steps_per_interval" not in run.settings:
        return np.zeros(0, bool)
    steps = run.settings["steps_per_interval"]
    return errors(run.history)[steps - 1 :: steps] <= run.settings["band"]


def _over_profiles(run: Record) -> list[str]:
    broken = ~limits_held(run.history)
    hours = run.settings["step_hours"]
    given_up = {"curtailed": run.history["curtailed_mw"]}
    if "shed_mw" in run.history:
        given_up["shed"] = run.history["shed_mw"]
    if hours is None:
        parts = [f"limits broken in {broken.sum()} of {len(broken)} steps"]
        parts += [f"{mw.mean():.3g} MW {way} on average" for way, mw in given_up.items()]
    else:
        parts = [f"limits broken for {broken.sum() * hours:.3g} h of {len(broken) * hours:.4g} h"]
        parts += [f"{mw.sum() * hours:.3g} MWh {way}" for way, mw in given_up.items()]
    if len(met := _met(run)):
        mean = f"{errors(run.history).mean():.3g} MVA from it on average"
        parts[:0] = [f"target met in {met.sum()} of {len(met)} intervals", mean]
    return parts


def shortfalls(violations: pd.DataFrame, exhausted: pd.DataFrame) -> list[str]:
    """Put the limits broken and the inputs on a bound into words, where there are any."""
    broken = [f"{row.Index} by {row.excess:.3g} {row.unit}" for row in violations.itertuples()]
    named = {"limits broken at": broken, "on a bound:": list(exhausted.index)}
    return [some(opening, names, 5) for opening, names in named.items() if names]
