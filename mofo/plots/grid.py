"""A map of any pandapower net, with its voltages, loadings and violations."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from pandapower.topology import create_nxgraph

from mofo.grid.measurements import Measurements, voltage_limits
from mofo.grid.net import SWITCHED, Net, flag, in_service
from mofo.grid.units import TABLES
from mofo.plots.style import COLOURS, figure
from mofo.record import TOLERANCE, Record

VOLTAGE_COLOURS = LinearSegmentedColormap.from_list(
    "voltage", [COLOURS["blue"], "#EEEEEE", COLOURS["orange"]]
)
ABOVE_ROOTS = "above the roots"  # a node that joins them, so that one search serves all
SMALL = 40  # buses


def draw_grid(
    net: Net,
    ax: Axes | None = None,
    vm_pu: pd.Series | None = None,
    loading_percent: pd.Series | None = None,
    *,
    labels: bool | None = None,
    legend: bool = True,
    vm_range: tuple[float, float] | None = None,
    colourbar: bool = True,
) -> Axes:
    """Draw a net at its own coordinates or, without them, as a tree that hangs from the slack.

    Parameters
    ----------
    vm_pu
        Voltages by bus index, such as a row of `Run.vm_pu`. They colour the buses, and those
        beyond their limits are marked.
    loading_percent
        Loadings by labels like ``"line.3"`` and ``"trafo.0"``, such as a row of
        `Run.loading_percent`. Overloaded branches are marked.
    labels
        Write the bus indices. By default, on grids of up to 40 buses.
    vm_range
        The ends of the colour scale, so that several maps can share one.

    Examples
    --------
    >>> import pandapower.networks
    >>> from mofo.plots.grid import draw_grid
    >>> ax = draw_grid(pandapower.networks.simple_mv_open_ring_net())
    >>> "open switch" in ax.get_legend_handles_labels()[1]
    True
    """
    ax = ax or figure(figsize=(7.2, 4.8))[1]
    branches = _branches(net)
    xy = _coordinates(net, branches)
    if xy is None:
        xy = _tree_layout(net, branches)
    else:
        ax.set_aspect("equal", adjustable="datalim")
    size = float(np.clip(1500 / len(xy), 3, 45))
    width = float(np.clip(size / 20, 0.5, 1.2))
    ends = np.stack([xy.loc[branches.start], xy.loc[branches.end]], axis=1)

    def lines(chosen: Any, **style: Any) -> None:
        if np.any(chosen):
            ax.add_collection(LineCollection(list(ends[np.asarray(chosen)]), zorder=1, **style))

    def points(places: Any, scale: float, **style: Any) -> None:
        if len(places):
            style = {"edgecolors": "black", "linewidths": width * 0.6, "zorder": 3, **style}
            x, y = np.asarray(places).T
            ax.scatter(x, y, s=max(size, 12) * scale, **style)

    lines(branches.live, colors=COLOURS["grey"], linewidths=width)
    lines(~branches.live, colors=COLOURS["grey"], linewidths=width, linestyles=":")
    slacks = xy.loc[_slack_buses(net)]
    points(slacks, 3.5, marker="D", c="black", label="slack", zorder=2)
    transformers = ends[branches.label.str.startswith("trafo")].mean(axis=1)
    points(transformers, 1.6, marker=r"$\infty$", c="black", label="transformer", zorder=2)
    points(_open_switches(net, branches, xy), 0.9, marker="s", c="white", label="open switch")
    flexible = xy.loc[_flexible_buses(net)]
    ring = {"facecolors": "none", "edgecolors": COLOURS["green"], "linewidths": width}
    points(flexible, 3.2 * size / max(size, 12), label="flexible unit", zorder=2, **ring)

    if vm_pu is None:
        ax.scatter(xy.x, xy.y, s=size * 0.6, c="black", linewidths=0, zorder=3)
    else:
        vm_pu = vm_pu.reindex(xy.index).astype(float)
        reach = max(0.05, (vm_pu - 1).abs().max())
        scale = Normalize(*(vm_range or (1 - reach, 1 + reach)))
        outline: dict[str, Any] = {"edgecolors": "#555555", "linewidths": 0.4 * (size > 5)}
        dots = ax.scatter(xy.x, xy.y, size, vm_pu, cmap=VOLTAGE_COLOURS, norm=scale, **outline)
        dots.set_zorder(3)
        if colourbar:
            ax.figure.colorbar(dots, ax=ax, shrink=0.7, label="voltage (pu)")
        vm_min, vm_max = voltage_limits(net)
        high = vm_pu > vm_max + TOLERANCE
        low = vm_pu < vm_min - TOLERANCE
        around = max(1.7, 6 * size / max(size, 12))
        behind = {"zorder": 2.5, "linewidths": 0}  # so that the dot's colour stays in view
        points(
            xy[high],
            around,
            marker="^",
            c=COLOURS["vermillion"],
            label="voltage too high",
            **behind,
        )
        points(xy[low], around, marker="v", c=COLOURS["purple"], label="voltage too low", **behind)
        points(xy[vm_pu.isna()], 0.8, marker="X", c="black", label="not supplied")
    if loading_percent is not None:
        limits = Measurements(net, ()).limits["max"] + 100 * TOLERANCE
        over = branches.label.map(loading_percent - limits) > 0
        lines(over, colors=COLOURS["vermillion"], linewidths=4, label="overloaded")
        # A transformer's two buses often share one place, which leaves no line to see.
        short = over & branches.label.str.startswith("trafo")
        points(ends[short].mean(axis=1), 9, c=COLOURS["vermillion"], linewidths=0, zorder=1)

    if len(xy) <= SMALL if labels is None else labels:
        for bus, x, y in xy.itertuples():
            ax.annotate(str(bus), (x, y), (6, 4), textcoords="offset points", fontsize=8)
    ax.margins(0.06)
    ax.autoscale_view()
    ax.set_axis_off()
    if legend:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False, fontsize=8)
    return ax


def before_and_after(net: Net, run: Record) -> Figure:
    """Draw the first and the last step of a run side by side, on one colour scale."""
    fig, axes = figure(1, 2, figsize=(7.2, 4.6), gridspec_kw={"wspace": 0.1})
    reach = max(0.05, float((run.vm_pu.iloc[[0, -1]] - 1).abs().max(axis=None)))
    ends = (1 - reach, 1 + reach)
    keys: dict[str, Any] = {}
    for ax, row, title in zip(axes, (0, -1), ("before", "after"), strict=True):
        state = run.vm_pu.iloc[row], run.loading_percent.iloc[row]
        draw_grid(net, ax, *state, vm_range=ends, legend=False, colourbar=False).set_title(title)
        marks, labels = ax.get_legend_handles_labels()
        keys.update(zip(labels, marks, strict=True))
    scale = ScalarMappable(Normalize(*ends), VOLTAGE_COLOURS)
    fig.colorbar(scale, ax=axes, shrink=0.7, label="voltage (pu)")
    below: Any = "outside lower center"  # valid, but missing from matplotlib's types
    fig.legend(keys.values(), keys, loc=below, ncols=4, frameon=False, fontsize=8)
    return fig


def _branches(net: Net) -> pd.DataFrame:
    every = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    live = create_nxgraph(net).edges
    rows = [
        (f"{table}.{index}", start, end, (start, end, (table, index)) in live)
        for start, end, (table, index) in every.edges
    ]
    return pd.DataFrame(rows, columns=["label", "start", "end", "live"]).astype({"live": bool})


def _slack_buses(net: Net) -> list[int]:
    return [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack.astype(bool)]]


def _flexible_buses(net: Net) -> list[int]:
    chosen = (net[t].bus[flag(net, t, "controllable") & in_service(net, t)] for t in TABLES)
    return sorted({bus for buses in chosen for bus in buses})


def _open_switches(net: Net, branches: pd.DataFrame, xy: pd.DataFrame) -> list[pd.Series]:
    """Place each open switch on its branch, near its own bus."""
    places = []
    for each in net.switch[~net.switch.closed.astype(bool)].itertuples():
        label = f"switch.{each.Index}" if each.et == "b" else f"{SWITCHED[each.et]}.{each.element}"
        ends = branches.loc[branches.label == label, ["start", "end"]].to_numpy()
        places.append(0.72 * xy.loc[each.bus] + 0.28 * xy.loc[ends[ends != each.bus][0]])
    return places


def _coordinates(net: Net, branches: pd.DataFrame) -> pd.DataFrame | None:
    """Return the buses' own coordinates, with the few that lack them placed at a neighbour."""
    known = {}
    for bus, geo in net.bus.get("geo", pd.Series()).dropna().items():
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            known[bus] = (float(x), float(y))
        except (ValueError, KeyError, TypeError):
            continue
    known = {bus: place for bus, place in known.items() if np.isfinite(place).all()}
    # On a small map, where every bus is read singly, none may hide another.
    needed = len(net.bus) if len(net.bus) <= SMALL else 0.1 * len(net.bus)
    if len(known) < 0.8 * len(net.bus) or len(set(known.values())) < needed:
        return None
    for parent, bus in _search(known, branches):
        known.setdefault(bus, known.get(parent, (np.nan, np.nan)))
    xy = pd.DataFrame.from_dict(known, orient="index", columns=["x", "y"]).reindex(net.bus.index)
    return xy.fillna(xy.min())


def _search(roots: Iterable[int], branches: pd.DataFrame) -> Iterator[tuple[Any, int]]:
    """Yield each bus that the roots reach, after its parent, in breadth-first order."""
    graph = nx.star_graph([ABOVE_ROOTS, *roots])
    graph.add_edges_from(zip(branches.start, branches.end, strict=True))
    return nx.bfs_edges(graph, ABOVE_ROOTS)


def _tree_layout(net: Net, branches: pd.DataFrame) -> pd.DataFrame:
    """Hang the buses from the slack, giving each subtree as much width as it has leaves."""
    tree = nx.DiGraph(_search(_slack_buses(net), branches[branches.live]))
    cut_off = _search(list(tree)[1:], branches)
    for parent, bus in [*cut_off, *((ABOVE_ROOTS, bus) for bus in net.bus.index)]:
        if bus not in tree:
            tree.add_edge(parent, bus)
    leaves, places = 0, {}
    lefts: list[int] = []  # where each subtree begins, from the root down to this bus
    for _, bus, way in nx.dfs_labeled_edges(tree, ABOVE_ROOTS):
        if way == "forward":
            lefts.append(leaves)
        else:
            leaves = max(leaves, lefts[-1] + 1)
            places[bus] = (lefts.pop() + leaves) / 2, 1.0 - len(lefts)
    return pd.DataFrame([places[bus] for bus in net.bus.index], net.bus.index, ["x", "y"])
