"""Calling a batched surface, which is somebody else's code and may be wrong far from where it was fitted."""

import math
import time
from functools import partial
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.batched import Batched, described
from mbda.errors import SurfaceError
from mbda.formula.operations import WALL
from mbda.formula.reference import Reference
from mbda.model.frame import describe_positions

CHEAP = 2e-6  # seconds for a geometry, below which all surfaces are planned for alike
NOMINAL = 1e-7  # what they are then taken to cost


class Hole(NamedTuple):
    """A geometry at which a surface falls below the floor of its own well."""

    energy: float
    geometry: Array  # (particles, dimensions)


class _Raised(Exception):
    """The user's function raised an exception, which the argument describes."""


class Surface(Reference):
    """A batched surface. Walkers must find it defined, whereas a search gets NaN where it is not.

    It has no address, since it is never compiled in: the kernel calls back to `dmc.supplier`.
    """

    def __init__(self, batched: Batched, shape: tuple[int, int], samples: Array) -> None:
        """Try it on (n, particles, dimensions) `samples`, at some of which it must be defined."""
        self.batched, self.shape, self._samples = batched, shape, samples
        self.floor = -math.inf  # below which lie holes
        self.hides_holes = False  # from searches
        self.hole: Hole | None = None  # the deepest that anything has met
        self._sound: Array | None = None  # a geometry at which it has worked
        self._failed = False

        values = self.probe(samples)
        if not np.isfinite(values).any():
            self.values(samples)
        self._samples = samples[np.isfinite(values)] if np.isfinite(values).any() else samples
        self._sound = self._samples[:1]
        digits = " ".join(f"{value:.6e}" for value in values)
        self.fingerprint = f"<batched function {sha256(digits.encode()).hexdigest()[:12]}>"

    def values(self, geometries: Array) -> Array:
        """Return the (n,) energies of (n, particles, dimensions) geometries. Any fault is an error."""
        try:
            values = self._call(geometries)
        except _Raised as raised:
            raise self._error(f"raised {raised} {self._place_of_exception(geometries)}") from raised.__cause__
        if not values.min() > -math.inf:
            where = int(np.argmin(values > -math.inf))
            kind = "NaN" if np.isnan(values[where]) else "minus infinity"
            raise self._error(
                f"returned {kind} at {describe_positions(geometries[where], 60)}. It must be defined "
                "wherever walkers go. Return inf for a place that is forbidden."
            )
        return values

    def __call__(self, points: Array) -> Array:
        """Return the (...) values at (..., coordinates) points, for a search."""
        return self.probe(points).reshape(points.shape[:-1])

    def probe(self, geometries: Array) -> Array:
        """Return the (n,) energies of n geometries, with NaN where it is undefined, and note any hole."""
        geometries = geometries.reshape(-1, *self.shape)
        if self._failed or not len(geometries):
            return np.full(len(geometries), np.nan)
        values = np.minimum(self._where_defined(geometries), WALL)
        if hole := self.deepest_hole(geometries, np.nan_to_num(values, nan=WALL)):
            self.hole = deeper(self.hole, hole)
        return np.where(values < self.floor, np.nan, values) if self.hides_holes else values

    def deepest_hole(self, geometries: Array, values: Array) -> Hole | None:
        """Return the geometry with the lowest of (n,) `values`, if that lies below the floor."""
        lowest = int(values.argmin())
        return Hole(float(values[lowest]), geometries[lowest].copy()) if values[lowest] < self.floor else None

    def precision(self) -> float:
        """Return the relative rounding noise, which is large for a network in single precision."""
        starts, ends = self._samples[:8], np.roll(self._samples, 1, axis=0)[:8]
        values = self.probe(np.linspace(starts, starts + 3e-4 * (ends - starts), 16)).reshape(16, -1)
        with np.errstate(all="ignore"):
            noise = np.abs(np.diff(values, 6, axis=0)).mean(axis=0) / 25 / np.abs(values).mean(axis=0)
        return float(np.median(np.nan_to_num(noise)))

    def seconds(self) -> float:
        """Return the time for one geometry, as a power of ten, so that plans seldom depend on the clock."""
        taken = self.batched.seconds = self.batched.seconds or self._least_time()
        return NOMINAL if taken < CHEAP else 10.0 ** max(round(math.log10(taken)), -5)

    def _least_time(self) -> float:
        taken = math.inf
        for count in (16, 256, 256, 2048, 2048):
            geometries = np.resize(self._samples, (count, *self.shape))
            taken = min(taken, self.batched.in_turn(partial(self._timed, geometries)) / count)
            if taken < CHEAP or taken * count > 0.1:
                break
        return taken

    def _timed(self, geometries: Array) -> float:
        began = time.perf_counter()
        self.probe(geometries)
        return time.perf_counter() - began

    def _call(self, geometries: Array) -> Array:
        own = geometries.copy()  # which it may keep or change, as it may what it returns
        try:
            values = self.batched.in_turn(lambda: np.asarray(self.batched.function(own)).copy())
        except (Exception, SystemExit) as error:
            raise _Raised(described(error)) from error
        if values.shape != geometries.shape[:1] or values.dtype.kind not in "fiu":
            found = f"shape {values.shape}" if values.dtype.kind in "fiu" else f"{values.dtype} values"
            found = "None" if values.tolist() is None else found
            raise self._error(
                f"returned {found} for geometries of shape {geometries.shape}, "
                f"the first at {describe_positions(geometries[0], 60)}. It must return one real number for "
                f"each, with shape ({len(geometries)},)."
            )
        return values.astype(float, copy=False)

    def _raises(self, geometries: Array) -> bool:
        try:
            self._call(geometries)
        except _Raised:
            return True
        return False

    def _where_defined(self, geometries: Array) -> Array:
        """Return energies with NaN for the geometries that raise. Any other exception is an error."""
        try:
            return self._call(geometries)
        except _Raised as raised:
            if self._sound is None or not self._raises(self._sound):
                values = self._by_halves(geometries)
                if np.isnan(values).any():
                    return values
            raise self._error(f"raised {raised} {self._place_of_exception(geometries)}") from raised.__cause__

    def _by_halves(self, geometries: Array) -> Array:
        try:
            return self._call(geometries)
        except _Raised:
            if len(geometries) == 1:
                return np.full(1, np.nan)
        return np.concatenate([self._by_halves(half) for half in np.array_split(geometries, 2)])

    def _place_of_exception(self, geometries: Array) -> str:
        suspects = geometries
        while len(suspects) > 1:
            first, second = np.array_split(suspects, 2)
            suspects = first if self._raises(first) else second
        if self._raises(suspects):
            return f"at {describe_positions(suspects[0], 60)}."
        return f"for {len(geometries)} geometries, the first at {describe_positions(geometries[0], 60)}."

    def _error(self, problem: str) -> SurfaceError:
        self._failed = True
        return SurfaceError(f"system.potential: {self.batched!r} {problem}")


def deeper(*holes: Hole | None) -> Hole | None:
    """Return the deepest of the holes, or None if there is none."""
    return min(filter(None, holes), key=lambda hole: hole.energy, default=None)
