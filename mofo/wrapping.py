"""How imperfections wrap the plant and the model. The loop itself knows nothing of them."""

import zlib
from collections.abc import Callable, Iterable
from typing import ClassVar

import numpy as np

from mofo.cascade import Cascade, Node
from mofo.errors import InputError
from mofo.sensitivity import Sensitivity
from mofo.world import Measure, World

Distort = Callable[[Sensitivity], Sensitivity]


class Imperfection:
    """Stands between the grid and its controllers. A subclass overrides one of the methods."""

    distance: ClassVar[int] = 0  # from the plant: a lower one is wrapped further inside

    def wrap(self, measure: Measure, world: World, rng: np.random.Generator) -> Measure:
        """Return `measure` as this imperfection changes it. Never change an array in place."""
        return measure

    def distortion(self, node: Node, rng: np.random.Generator) -> Distort | None:
        """Return what turns a layer's true H into the one that its controller believes."""
        return None


class Wrappers:
    """The imperfections of one run, each with random numbers of its own."""

    def __init__(self, imperfections: Iterable[Imperfection], cascade: Cascade, seed: int) -> None:
        listed = list(imperfections) if isinstance(imperfections, Iterable) else [imperfections]
        for item in listed:
            if not isinstance(item, Imperfection):
                raise InputError(f"imperfections must come from mofo.imperfections, not {item!r}")
        self.imperfections = sorted(listed, key=lambda item: item.distance)
        # Seeded by kind, so that adding one imperfection leaves the others' numbers as they were.
        kinds = [zlib.crc32(type(item).__name__.encode()) for item in self.imperfections]
        self._seeded = [
            (item, np.random.default_rng([seed, kind, kinds[:at].count(kind)]))
            for at, (item, kind) in enumerate(zip(self.imperfections, kinds, strict=True))
        ]
        self._distortions = {
            node: [change for item, rng in self._seeded if (change := item.distortion(node, rng))]
            for node in cascade.nodes
        }

    def wrap(self, world: World) -> Measure:
        measure: Measure = world.measure
        for item, rng in self._seeded:
            measure = item.wrap(measure, world, rng)
        return measure

    def distort(self, node: Node, sensitivity: Sensitivity) -> Sensitivity:
        for change in self._distortions[node]:
            sensitivity = change(sensitivity)
        return sensitivity
