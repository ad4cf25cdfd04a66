"""Walkers that carry many vectors of amplitudes, read and written as plain arrays over their images."""

from collections.abc import Callable

import numpy as np

from mbda.arrays import Array
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk


class Carriers:
    """Points are (K, S, n) and Cartesian, and amplitudes are (vectors, S, n)."""

    def __init__(self, walk: Walk) -> None:
        self._group, self._frame, self._label = walk.group, walk.frame, np.array(walk.labels)

    def images_of(self, positions: Array) -> Array:
        return np.tensordot(self._frame.to_cartesian, self._group.images_of(positions), 1)

    def fill(self, population: Population, positions: Array, amplitudes: Array) -> None:
        """Make new walkers of equal importance, at (K, n) positions in the domain."""
        parts = {"position": positions, **self._parts(amplitudes)}
        population.fill(
            lambda slab: (
                {name: own[:, slab.start : slab.stop] for name, own in parts.items()}
                | {"label": self._label, "importance": np.array(1.0)}
            )
        )

    def read(self, population: Population) -> tuple[Array, Array]:
        """Return the walkers' points and amplitudes."""
        slabs = list(population.slabs())
        positions = np.hstack([slab["position"] for slab in slabs])
        rows = np.hstack([np.vstack([slab["amplitude"], slab["others"]]) for slab in slabs])
        amplitudes = self._by_images(self._group.unfold, rows.reshape(-1, self._group.count, rows.shape[1]))
        return self.images_of(positions), np.ascontiguousarray(amplitudes)

    def write(self, population: Population, amplitudes: Array, families: bool = False) -> None:
        """Change the amplitudes but not the importance. With `families`, each walker founds one."""
        others = self._parts(amplitudes)["others"]
        for slab in population.slabs():
            slab["others"] = others[:, slab.start : slab.stop]
            if families:
                slab["family"] = np.arange(slab.start, slab.stop)

    @staticmethod
    def families(population: Population) -> Array:
        return np.hstack([slab["family"][0] for slab in population.slabs()]).astype(np.intp)

    def _parts(self, amplitudes: Array) -> dict[str, Array]:
        rows = self._by_images(self._group.fold, amplitudes).reshape(-1, amplitudes.shape[2])
        return {"amplitude": rows[: self._group.count], "others": rows[self._group.count :]}

    def _by_images(self, transform: Callable[[Array, Array], Array], amplitudes: Array) -> Array:
        vectors, images, _ = amplitudes.shape
        together = transform(amplitudes.swapaxes(0, 1).reshape(images, -1), self._label)
        return together.reshape(images, vectors, -1).swapaxes(0, 1)


def drawn_images(odds: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Draw so many images of each walker by (S, n) odds. Return them, and how often each is expected."""
    odds = odds + 1e-300
    expected = count * odds / odds.sum(axis=0)
    teeth = np.arange(count)[:, None] + random.random(odds.shape[1])
    chosen = (expected.cumsum(axis=0)[:-1, None] < teeth).sum(axis=0)
    return chosen, np.take_along_axis(expected, chosen, 0)
