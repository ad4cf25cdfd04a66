"""Where a geometry's own centre and axes lie in the user's frame.

Mirrors pass through the origin, along the axes. So mbda works in the frame in which the nuclei have the
most mirror planes, and converts at its edges.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, Nucleus

PASTED_DIGITS = 2e-5  # of the geometry's size: closer than this to symmetric, it is made exactly so


class Placement(NamedTuple):
    """A point x of the inner frame is at origin + axes @ x in the user's."""

    origin: Array
    axes: Array

    @classmethod
    def unmoved(cls, dimensions: int) -> "Placement":
        return cls(np.zeros(dimensions), np.eye(dimensions))

    @property
    def moved(self) -> bool:
        return bool(self.origin.any() or (self.axes != np.eye(len(self.axes))).any())

    def inner(self, points: Array | Sequence[Sequence[float]]) -> Array:
        """Convert (n, dimensions) points from the user's frame to the inner one."""
        return (np.reshape(points, (-1, len(self.origin))) - self.origin) @ self.axes

    def outer(self, coordinates: Array) -> Array:
        """Convert inner coordinates to (n, dimensions) points in the user's frame."""
        return self.origin + coordinates.reshape(-1, len(self.origin)) @ self.axes.T

    def keeps(self, axis: int) -> bool:
        """Return whether an axis points along the user's axis of the same name."""
        return bool(self.axes[axis, axis] == 1)

    def name(self, axis: int) -> str:
        """Return the name of an axis, with a prime if it is turned."""
        return AXES[axis] + "'" * (not self.keeps(axis))

    def describe(self) -> str:
        def text(vector: Array) -> str:
            return f"({', '.join(f'{round(value, 9) + 0.0:.6g}' for value in vector)})"

        turned = [f"{self.name(a)} along {text(v)}" for a, v in enumerate(self.axes.T) if not self.keeps(a)]
        return ", ".join([f"through {text(self.origin)}", *turned])


def place(
    nuclei: Sequence[Nucleus],
    dimensions: int,
    kept_axes: Sequence[int],
    allowed: Callable[[Array, Array], bool],
) -> Placement:
    """Return the frame with the most mirror planes, or the user's if that has as many.

    `kept_axes` are not turned. allowed(point, normal) says whether the rest of the potential is symmetric
    about a plane.
    """
    unmoved = Placement.unmoved(dimensions)
    if not nuclei:
        return unmoved
    positions, charges = np.array([n.position for n in nuclei]), np.array([n.charge for n in nuclei])
    weights = np.abs(charges) + 1e-300
    centre = weights @ positions / weights.sum()

    def is_mirror(point: Array, normal: Array, tolerance: float) -> bool:
        reflected = positions - 2 * np.outer((positions - point) @ normal, normal)
        return _partners(positions, charges, reflected, tolerance) is not None and allowed(point, normal)

    own = sum(is_mirror(unmoved.origin, normal, 1e-12) for normal in unmoved.axes)
    if own == dimensions:
        return unmoved
    fixed = [unmoved.axes[axis] for axis in kept_axes]
    principal = np.linalg.eigh(((positions - centre).T * weights) @ (positions - centre))[1].T
    normals = _distinct([*unmoved.axes, *_bisectors(positions, charges), *principal])
    normals = [n for n in normals if is_mirror(centre, n, PASTED_DIGITS)]
    frames = [
        _completed([*fixed, *seeds], [*unmoved.axes, *principal])
        for count in range(dimensions)
        for seeds in combinations(normals[:24], count)
    ]
    mirrors = [np.array([is_mirror(centre, normal, PASTED_DIGITS) for normal in axes]) for axes in frames]
    best = int(np.argmax([mirror.sum() for mirror in mirrors]))
    axes, symmetric = frames[best], mirrors[best]

    # Across any other plane, walls do best through the strongest nucleus, as they do in an atom.
    strongest = positions[np.argmax(weights)]
    origin = axes.T @ np.where(symmetric, axes @ centre, axes @ strongest)
    if symmetric.sum() <= own:
        return unmoved
    return Placement(origin, _nearest_order(axes).T)


def symmetrised(nuclei: Sequence[Nucleus], placement: Placement) -> Array:
    """Return the (n, dimensions) positions of the nuclei in the inner frame, with its mirrors made exact."""
    positions = placement.inner([nucleus.position for nucleus in nuclei])
    charges = np.array([nucleus.charge for nucleus in nuclei])
    for signs in 1 - 2 * np.eye(positions.shape[1]) if placement.moved else ():
        if (partners := _partners(positions, charges, positions * signs, PASTED_DIGITS)) is not None:
            positions = (positions + positions[partners] * signs) / 2
    return positions


def _partners(positions: Array, charges: Array, reflected: Array, tolerance: float) -> Array | None:
    """Return the nucleus on which each of the `reflected` ones lands, or None unless all do."""
    gaps = np.linalg.norm(reflected[:, None] - positions, axis=2)
    gaps[charges[:, None] != charges] = np.inf
    allowed = tolerance * np.ptp(positions, axis=0).max() + 1e-13 * np.abs(positions).max()
    partners = gaps.argmin(axis=1)
    return partners if gaps.min(axis=1).max() <= allowed and len(set(partners)) == len(partners) else None


def _bisectors(positions: Array, charges: Array) -> list[Array]:
    """Return the normals of candidate mirrors, each of which swaps two like nuclei.

    Only pairs that hold one of the first four nuclei are tried.
    """
    pairs = combinations(range(len(charges)), 2)
    return [positions[j] - positions[i] for i, j in pairs if i < 4 and charges[i] == charges[j]]


def _distinct(vectors: list[Array]) -> list[Array]:
    kept: list[Array] = []
    for vector in vectors:
        unit = vector / np.linalg.norm(vector)
        if all(abs(unit @ other) < 1 - 1e-9 for other in kept):
            kept.append(unit)
    return kept


def _completed(seeds: list[Array], spares: list[Array]) -> Array:
    """Return orthonormal rows from the `seeds` and then the `spares`, by Gram and Schmidt's process."""
    rows: list[Array] = []
    for vector in (*seeds, *spares):
        vector = vector - sum((vector @ row) * row for row in rows)
        if np.linalg.norm(vector) > 0.3 and len(rows) < len(vector):
            rows.append(vector / np.linalg.norm(vector))
    return np.array(rows)


def _nearest_order(rows: Array) -> Array:
    """Give each axis the place, and the sense, of the user's axis that it is nearest to."""
    ordered, closeness = np.empty_like(rows), np.abs(rows).round(9)
    for _ in rows:
        row, axis = np.unravel_index(np.argmax(closeness), closeness.shape)
        ordered[axis] = rows[row] * (np.sign(rows[row, axis]) or 1)
        if np.abs(np.delete(ordered[axis], axis)).max(initial=0) < 1e-12:
            ordered[axis] = np.eye(len(rows))[axis]
        closeness[row], closeness[:, axis] = -1, -1
    return ordered
