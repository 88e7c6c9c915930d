"""Pictures of a run: each function fills one set of axes, and `overview` arranges four."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mofo.diagnostics.runs import reason_of, status_of
from mofo.plots.style import COLOURS, figure
from mofo.record import Record, errors

MOST_LINES = 60  # beyond this, a table is drawn as its range and its middle half
BROKEN = ("limits broken for", "limits broken in")  # over profiles; the title must not hide that
FLOOR = 1e-4  # of the settling band: the log axis stops here, above the rounding errors


def overview(run: Record) -> Figure:
    """Draw a run's progress, voltages, loadings and inputs.

    Examples
    --------
    >>> import mofo
    >>> from mofo.plots.runs import overview
    >>> run = mofo.simulate(mofo.cases.congestion_management(), alpha=0.8, steps=50)
    >>> [ax.get_ylabel() for ax in overview(run).axes][1:3]
    ['voltage (pu)', 'loading (%)']
    """
    fig, axes = figure(2, 2, sharex=True)
    flow = next(iter(run.layers.values())).interface
    moves = flow is not None and len(flow[["p_set_mw", "q_set_mvar"]].drop_duplicates()) > 1
    first = tracking if moves else progress
    for ax, draw in zip(axes.flat, (first, voltages, loadings, inputs), strict=True):
        draw(run, ax)
    for ax in axes[0]:
        ax.set_xlabel("")
    first_part, *parts = reason_of(run).split("; ")
    told = parts if status_of(run) == "failed" else [p for p in parts if p.startswith(BROKEN)]
    title = "; ".join([first_part, *told])
    # A reason may quote a layer's name, whose dollar signs are not mathematics.
    fig.suptitle(title[:1].upper() + title[1:].replace("$", r"\$"), fontsize=11, wrap=True)
    return fig


def progress(run: Record, ax: Axes) -> None:
    """Draw the distance to the target or, with none, ‖σ‖, above the settling band."""
    tracks = "distance_mva" in run.history
    band = run.settings["band"]
    error = errors(run.history).clip(FLOOR * band)
    x = _abscissa(run, ax)
    ax.set_yscale("log")
    ax.plot(x, error, color=COLOURS["blue"], linewidth=1.2, marker="." if len(x) <= 60 else "")
    ax.axhline(band, color=COLOURS["green"], linestyle="--", linewidth=1, label="settling band")
    if (step := run.settling_step) is not None:
        ax.plot(x[step], error[step], "o", color=COLOURS["green"], label="settled")
    ax.set_ylabel("distance to target (MVA)" if tracks else r"$\|\sigma\|$ (MW, Mvar)")
    _legend(ax)


def tracking(run: Record, ax: Axes) -> None:
    """Draw a target that moves against the flow, for P and for Q."""
    x, flow = _abscissa(run, ax), run._interfaces.to_numpy()  # the top layer's come first
    for at, (label, colour) in enumerate((("P", "blue"), ("Q", "orange"))):
        ax.plot(x, flow[:, at], color=COLOURS[colour], linewidth=1.6, label=label)
    asked = ax.step(x, flow[:, 2:4], where="post", color="black", linestyle=":", linewidth=1)
    asked[0].set_label("requested")
    ax.set_ylabel("flow (MW, Mvar)")
    _legend(ax)


def voltages(run: Record, ax: Axes) -> None:
    """Draw the recorded voltages, the extremes over all buses, and the limits."""
    x = _abscissa(run, ax)
    _bundle(ax, x, run.vm_pu, COLOURS["sky"])
    _extreme(ax, x, run.history["min_vm_pu"], "lowest, highest")
    _extreme(ax, x, run.history["max_vm_pu"], None)
    buses = run._limits[run._limits.unit == "pu"]
    _limits(ax, np.concatenate((buses["min"], buses["max"])), reach=0.1)
    ax.set_ylabel("voltage (pu)")
    _legend(ax)


def loadings(run: Record, ax: Axes) -> None:
    """Draw the recorded loadings, the highest over all branches, and the limits."""
    x = _abscissa(run, ax)
    _bundle(ax, x, run.loading_percent, COLOURS["sky"])
    _extreme(ax, x, run.history["max_loading_percent"], "highest")
    _limits(ax, run._limits["max"][run._limits.unit == "%"].to_numpy(), reach=100)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("loading (%)")
    _legend(ax)


def inputs(run: Record, ax: Axes) -> None:
    """Draw how far each recorded input has moved from the first step."""
    x = _abscissa(run, ax)
    table = run.set_points if run.delivered.empty else run.delivered
    ax.set_ylabel("input change (MW, Mvar)")
    if table.empty:
        ax.text(0.5, 0.5, "no inputs recorded", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
        return
    moves = table - table.iloc[0]
    quantity = run.inputs.quantity[table.columns]
    for name, label, colour in (("p_mw", "P", "blue"), ("q_mvar", "Q", "orange")):
        if (quantity == name).any():
            _bundle(ax, x, moves.loc[:, quantity == name], COLOURS[colour])
            ax.plot([], [], color=COLOURS[colour], label=label)
    _legend(ax)


def _abscissa(run: Record, ax: Axes) -> Any:
    """Label the x axis, and return each step's place on it: its time, or else its number."""
    history = run.history
    if "time" not in history or history["time"].nunique() < 2:
        ax.set_xlabel("step $k$")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return history.index.to_numpy()
    locator = AutoDateLocator(minticks=2, maxticks=6)
    zone = history["time"].dt.tz
    locator.set_tzinfo(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone, show_offset=False))
    ax.set_xlabel(f"time, from {history['time'].iloc[0]:%Y-%m-%d}")
    # The steps of an interval share one time stamp, so spread them over the interval.
    starts = history["time"].drop_duplicates()
    step = starts.diff().min() / int(starts.index[1])
    return pd.DatetimeIndex(history["time"] + step * history.groupby("time").cumcount())


def _bundle(ax: Axes, x: Any, table: pd.DataFrame, colour: str) -> None:
    if table.empty:
        return
    if table.shape[1] <= MOST_LINES:
        ax.plot(x, table.to_numpy(), color=colour, linewidth=0.7, alpha=0.8)
        return
    low, lower, upper, high = table.quantile([0, 0.25, 0.75, 1], axis=1).to_numpy()
    for bottom, top, opacity in ((low, high, 0.25), (lower, upper, 0.5)):
        ax.fill_between(x, bottom, top, color=colour, alpha=opacity, linewidth=0)


def _extreme(ax: Axes, x: Any, values: pd.Series, label: str | None) -> None:
    marker = "o" if len(x) == 1 else ""
    ax.plot(x, values, color=COLOURS["blue"], linewidth=1.4, marker=marker, label=label)


def _limits(ax: Axes, limits: Any, reach: float) -> None:
    """Draw the four commonest limits, bar those so far from the data that they would flatten it."""
    low, high = ax.dataLim.intervaly
    counts = pd.Series(limits[(limits > low - reach) & (limits < high + reach)]).value_counts()
    style: dict[str, Any] = {"color": COLOURS["vermillion"], "linestyle": "--", "linewidth": 1}
    for at, limit in enumerate(counts.index[:4]):
        ax.axhline(limit, label=None if at else "limit", **style)


def _legend(ax: Axes) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=3, frameon=False, fontsize=8
    )
