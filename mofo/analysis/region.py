"""The P and Q that an interface can deliver within all limits."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mofo.analysis.ac_problem import AcProblem
from mofo.analysis.optimum import grid_at, solve
from mofo.core.checks import Array
from mofo.diagnostics import notes_on_study
from mofo.errors import InputError, StepFailed, whole_number
from mofo.record import TOLERANCE
from mofo.study import Study, check_study
from mofo.study.objectives import TrackInterface, term_of

MAX_POINTS = 360
FAR = 10.0  # the distance of a far target, in sizes of the region
CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / np.sqrt(2)


def region(
    study: Study, points: int = 16, *, step: int | None = None, interval: int | None = None
) -> pd.DataFrame:
    """Find the P and Q that the study's interface can deliver, with all layers' limits held.

    The interface is that of the study's `TrackInterface` or, without one, its only ext_grid. Each
    vertex is the reachable flow nearest to a target outside the region, found as by `optimum` and
    checked with `pandapower.runpp`. Between two vertices, the true boundary may lie a little to
    either side of the straight line.

    Parameters
    ----------
    points
        The number of vertices. A region that is a line or a polygon may need fewer.
    step, interval
        As for `optimum`.

    Returns
    -------
    pandas.DataFrame
        `p_mw` and `q_mvar` of each vertex, anticlockwise. `mofo.plots.draw_region` draws it.
        Its ``attrs["notes"]`` are as `Run.notes`.

    Raises
    ------
    RuntimeError
        If no set points hold all limits.

    Examples
    --------
    >>> import mofo
    >>> vertices = mofo.region(mofo.cases.flexibility_dispatch(), points=8)
    >>> vertices.p_mw.agg(["min", "max"]).round(1).tolist()
    [-0.9, 24.4]
    """
    check_study(study)
    whole_number("points", points, 4, MAX_POINTS)
    boundary = _Boundary(study := _tracking(study), step, interval)
    for _ in range(4 * points):
        if len(boundary.vertices) == points or not boundary.refine():
            break
    flows = np.array([vertex.flow for vertex in boundary.vertices])
    vertices = pd.DataFrame({"p_mw": flows.real, "q_mvar": flows.imag})
    vertices.attrs["notes"] = tuple(notes_on_study(study))
    return vertices


def _tracking(study: Study) -> Study:
    if (tracked := term_of(study.objective, TrackInterface)) is None:
        feeding = study.net.ext_grid.index[study.net.ext_grid.in_service.astype(bool)]
        if len(feeding) != 1:
            raise InputError(
                f"the net has {len(feeding)} ext_grids in service, so region needs an objective "
                "that names the interface, such as TrackInterface(trafo=0, p_mw=0, q_mvar=0)"
            )
        tracked = TrackInterface(p_mw=0.0, q_mvar=0.0, ext_grid=int(feeding[0]))
    return study if tracked is study.objective else study.replace(objective=tracked)


class _Vertex(NamedTuple):
    flow: complex  # P + jQ
    outward: complex  # the direction to its target, which is at a right angle to the boundary
    x: Array


class _Boundary:
    """Edge i leads from vertex i to the next."""

    def __init__(self, study: Study, step: int | None, interval: int | None) -> None:
        simulated = grid_at(study, step, interval)
        self._problem = problem = AcProblem(simulated)
        self._runpp, self._meter = simulated.plant.inner, problem.layout.top.meter
        centre = complex(*problem.grid.y_start[self._meter])
        ranges = (problem.high - problem.low)[problem.grid.is_power[problem.free]]
        self._size = float(np.minimum(ranges, 1e3 * (abs(centre) or 1)).sum()) or abs(centre) or 1.0
        self.vertices: list[_Vertex] = []
        self._finished: set[tuple[complex, complex]] = set()  # edges that no search could move
        for direction in CORNERS:
            found = self._nearest(centre + FAR * self._size * direction, problem.origin)
            self._insert(len(self.vertices), found, 1e-4 * self._size)

    def refine(self) -> bool:
        """Look for a vertex beside the least certain edge. Tell whether there was one to try."""
        ends = zip(self.vertices, self.vertices[1:] + self.vertices[:1], strict=True)
        edges = {
            at: (a, b)
            for at, (a, b) in enumerate(ends)
            if a is not b and (a.flow, b.flow) not in self._finished
        }
        if not edges:
            return False
        at = max(edges, key=lambda at: _doubtful_area(*edges[at]))
        a, b = edges[at]
        middle = (a.flow + b.flow) / 2
        across = -1j * (b.flow - a.flow)
        length = abs(b.flow - a.flow)
        # A far target finds a corner. A near one also finds where the boundary bends inward.
        bulges = min(_turns(a, b)) > 0
        for distance in [FAR * self._size / length] * bulges + [0.5, 2.0]:
            found = self._nearest(middle + distance * across, (a.x + b.x) / 2)
            if abs(found.outward) > 1e-3 * length and self._insert(at + 1, found, 0.02 * length):
                return True
        self._finished.add((a.flow, b.flow))
        return True

    def _nearest(self, target: complex, guess: Array) -> _Vertex:
        x = solve(self._problem.towards(np.array([target.real, target.imag]), guess))
        flow = complex(*self._problem.grid.plant().measure(x)[self._meter])
        return _Vertex(flow, target - flow, x)

    def _insert(self, at: int, vertex: _Vertex, apart: float) -> bool:
        """Add the vertex as `runpp` finds it, if it is that far `apart` from all others."""
        if any(abs(vertex.flow - other.flow) < apart for other in self.vertices):
            return False
        y = self._runpp.measure(vertex.x)
        if self._problem.excess(y).max(initial=0.0) > TOLERANCE:
            raise StepFailed(
                "no set points were found that hold all limits, so there is no region. "
                "mofo.optimum(study) names the limits that stay broken"
            )
        self.vertices.insert(at, vertex._replace(flow=complex(*y[self._meter])))
        return True


def _turns(a: _Vertex, b: _Vertex) -> tuple[float, float]:
    """Return the angles between an edge and the boundary, at both ends. Outward is positive."""
    across = -1j * (b.flow - a.flow)
    return float(np.angle(across / a.outward)), float(np.angle(b.outward / across))


def _doubtful_area(a: _Vertex, b: _Vertex) -> float:
    """Return the area of the triangle between an edge and the boundary's tangents at its ends."""
    slopes = np.tan(np.abs(_turns(a, b)).clip(0.01, 1.5))
    return abs(b.flow - a.flow) ** 2 / (2 / slopes).sum()
