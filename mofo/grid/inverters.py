"""The rating of a flexible inverter, P² + Q² ≤ sn_mva², as limits that a QP can hold.

If only one of P and Q can move, the rating narrows its bounds, exactly. If both can, they stay
inside a polygon whose corners lie on the circle.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mofo.core.checks import Array
from mofo.grid.units import other_power

WIDEST_SIDE = 0.1  # in radians; such a side gives up 0.125 % of the rating
MOST_SIDES = 32  # around a whole circle, these give up 0.5 %


class Inverters:
    """Its arguments `low` and `high` are the bounds of all ports."""

    def __init__(self, ports: pd.DataFrame, sides: int | None) -> None:
        """With a number of `sides`, each polygon is regular. With 0, no rating is a limit."""
        rated = (ports.sn_mva.to_numpy() > 0) & ports.flexible.to_numpy(bool) & (sides != 0)
        self.at = np.flatnonzero(rated)
        self._sides = sides
        self._other = other_power(ports)[self.at]
        self._rating = ports.sn_mva.to_numpy()[self.at]
        self._beside = ports.beside.to_numpy()[self.at]  # where the other power is no port
        self._is_active = (ports.quantity.to_numpy() == "p_mw")[self.at]

    def _room(self, x: Array) -> Array:
        """Return the most that each power may be, if the other is as in `x`."""
        other = np.where(self._other >= 0, x[self._other], self._beside)
        return np.sqrt((self._rating**2 - other**2).clip(0))

    def narrowed(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the bounds less what no value of the other power allows, but never empty."""
        if not len(at := self.at):
            return low, high
        room = self._room(np.clip(0, low, high))
        low = low.copy()
        high = high.copy()
        low[at], high[at] = np.clip((-room, room), low[at], high[at])
        return low, high

    def held(self, x: Array, low: Array, high: Array) -> Array:
        """Bring set points back to the ratings. As in an inverter, P gives way before Q."""
        if not len(at := self.at):
            return x
        x = x.copy()
        (low, high) = self.narrowed(low, high)
        x[at] = x[at].clip(low[at], high[at])
        room = np.where(self._is_active, self._room(x), np.inf)
        x[at] = x[at].clip(-room, room).clip(low[at], high[at])
        return x

    def polygons(self, low: Array, high: Array, inputs: slice) -> dict[str, Any]:
        """Return the `u_rows` of these inputs, for the units whose bounds reach past the circle."""
        paired = self._is_active & (self._other >= 0)
        paired &= (inputs.start <= self.at) & (self.at < inputs.stop)
        pairs = np.array((self.at, self._other))[:, paired]
        rating = self._rating[paired]
        low, high = low[pairs], high[pairs]
        most = np.maximum(-low, high)
        binds = (np.hypot(*most) > rating) & (low < high).all(axis=0)
        if not binds.any():
            return {"u_rows": None, "u_rows_max": ()}
        # A unit that only feeds in needs sides only as far around the circle as its Q goes.
        arc = np.arcsin((most[1] / rating).clip(WIDEST_SIDE, 1))
        arc = np.where((low[0] < 0) | bool(self._sides), np.pi, arc)
        sides = self._sides or min(2 * int(np.ceil(arc[binds].max() / WIDEST_SIDE)), MOST_SIDES)
        angles = np.outer(arc[binds], (2 * np.arange(sides) + 1) / sides - 1)
        normals = np.stack((np.cos(angles), np.sin(angles)), axis=-1)
        # A side never cuts off the least power that the bounds allow.
        needed = (normals * np.clip(0, low, high).T[binds, None]).sum(axis=-1)
        reach = np.maximum((rating * np.cos(arc / sides))[binds, None], needed).ravel()
        columns = (pairs.T[binds] - inputs.start).repeat(sides, axis=0).ravel()
        rows = normals.ravel(), columns, np.arange(0, len(columns) + 1, 2)
        shape = len(reach), inputs.stop - inputs.start
        return {"u_rows": sparse.csr_array(rows, shape), "u_rows_max": reach}
