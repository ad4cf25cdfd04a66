"""The walkers, and advancing them by one leg on all threads and ranks."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from hashlib import blake2b
from itertools import islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from mbda.arrays import Array
from mbda.errors import RunError, SurfaceError
from mbda.kernel.lanes import TILE
from mbda.kernel.layout import (
    CHUNK,
    CUMULATIVE,
    IMPORTANCE,
    LEAST_IMPORTANCE,
    MOST_IMPORTANCE,
    TALLIES,
    TILES,
    Job,
    Leg,
    Stretch,
    Tally,
)
from mbda.kernel.program import aligned_zeros
from mbda.model.surface import Hole, deeper
from mbda.parallel.blocks import in_blocks
from mbda.parallel.machine import usable_cores
from mbda.parallel.ranks import Ranks
from mbda.parallel.threads import Threads
from mbda.sampling.faults import fault, undefined_place
from mbda.sampling.slab import SLAB, Slab, row_ranges
from mbda.sampling.supplier import Supplier
from mbda.sampling.walk import Walk
from mbda.symmetry.permutations import shuffled

T = TypeVar("T")

# In the operations of Walk.cost, which take about a tenth of a nanosecond each:
LEAST_WORTH_A_THREAD = 5e5
LONGEST_JOB = 2e9  # so that a signal is noticed promptly
MARGIN, LEAST_MARGIN = 0.03, 4  # of a rank's walkers, and in chunks


class Sample(NamedTuple):
    points: Array  # (K, n)
    weights: Array  # that make the points follow psi, times the trial function if there is one
    magnitudes: Array  # that make them follow psi


class Population:
    def __init__(
        self,
        walk: Walk,
        walkers: int,
        seed: int,
        threads: int,
        ranks: Ranks | None = None,
        reference_energy: float | None = None,
    ) -> None:
        self.walk, self.walkers, self.seed, self.ranks = walk, walkers, seed, ranks or Ranks()
        self.rules, self.threads = walk.rules(), threads
        self.reference_energy = walk.problem.scales.energy if reference_energy is None else reference_energy
        self.legs = 0
        self._ranges = row_ranges(walk)
        self._owned = np.arange(self.ranks.size + 1) * math.ceil(walkers / CHUNK) // self.ranks.size
        self._first, last = map(int, self._owned[self.ranks.rank : self.ranks.rank + 2])
        shape = (last - self._first, TILES, max(part.stop for part in self._ranges.values()), TILE)
        # Parents from other ranks arrive in a margin on either side of this one's own.
        self._margin = math.ceil(MARGIN * shape[0] + LEAST_MARGIN) * (self.ranks.size > 1)
        self._rooms = [aligned_zeros((shape[0] + 2 * self._margin, *shape[1:])) for _ in range(2)]
        self._state, self._spare = (room[self._margin : self._margin + shape[0]] for room in self._rooms)
        self._tallies = np.zeros((shape[0], TALLIES + len(walk.sector_labels)))
        self._offsets = np.zeros(self._owned[-1] + 1)

        self._supplier = None
        if surface := walk.problem.hamiltonian.surface:
            self._supplier = Supplier(surface, walk, shape[0], threads)
            self.rules, threads = self.rules._replace(surface=self._supplier.calls), self._supplier.threads
        chunk_cost, batches = (
            CHUNK * self.rules.steps * walk.cost,
            math.ceil(shape[0] / self.rules.surface.chunks),
        )
        threads = max(
            1, min(threads, usable_cores(), batches, int(shape[0] * chunk_cost / LEAST_WORTH_A_THREAD))
        )
        # A supplier sees a signal at every step.
        self._chunks_per_job = (
            max(shape[0], 1) if surface else threads * max(4, int(LONGEST_JOB / chunk_cost))
        )
        alone = self.ranks.size == 1 and not surface
        self._longest_stretch = alone * min(int(threads * LONGEST_JOB / (shape[0] * chunk_cost or 1)), 256)
        self._threads = Threads(threads, self._job(self._state, self._leg(0), 0))

    @property
    def bytes(self) -> int:
        """Of one copy of the walkers, on all ranks."""
        return 8 * self.walkers * self._state.shape[2]

    def slabs(self, of: Array | None = None) -> Iterator[Slab]:
        """This process's walkers."""
        chunks, first, per_slab = self._state if of is None else of, self._first, SLAB // CHUNK
        last = first + len(chunks)
        cuts = sorted({first, last, *range(first - first % per_slab + per_slab, last, per_slab)})
        for start, stop in pairwise(cuts):
            yield Slab(
                chunks[start - first : stop - first],
                start * CHUNK,
                min(stop * CHUNK, self.walkers),
                self._ranges,
            )

    def each_slab(self, work: Callable[[Slab], T]) -> Iterator[T]:
        """On several threads, if there are several slabs."""
        if self.threads == 1 or len(self._state) * CHUNK <= SLAB:
            yield from map(work, self.slabs())
            return
        with in_blocks(self.threads) as each:
            slabs = self.slabs()
            while some := list(islice(slabs, 2 * self.threads)):  # results may be large
                yield from each(work, some)

    def sample(self, count: int) -> Sample:
        """About `count` walkers from all over the population."""
        picks = np.arange(0, self.walkers, max(1, self.walkers // count)) - self._first * CHUNK
        picks = picks[(picks >= 0) & (picks < len(self._state) * CHUNK)]
        rows = np.vstack(
            self.ranks.everyone(self._state[picks // CHUNK, picks % CHUNK // TILE, :, picks % TILE])
        ).T
        magnitudes = np.abs(rows[self._ranges["amplitude"]]).sum(axis=0) + 1e-300
        weights = rows[self._ranges["importance"]][0] + 1e-300 if self.walk.psi else magnitudes
        points, frame = rows[self._ranges["position"]], self.walk.frame
        if frame.permuted:  # whose folded positions are not typical ones
            uniform, *keys = np.random.default_rng(self.legs).random((1 + len(frame.particles), len(weights)))
            drawn = self.walk.drawn(points, rows[self._ranges["amplitude"]], uniform)
            points, magnitudes = (
                shuffled(frame, drawn.points, np.array(keys))[0],
                np.abs(drawn.amplitudes) + 1e-300,
            )
        return Sample(points, weights, magnitudes)

    def export(self, copied: bool = False) -> Iterator[dict[str, Array]]:
        """Every walker, slab by slab on the root, with one row of each array to a walker.

        Unless they are `copied`, the walk must wait until all have been taken.
        """
        slabs = [slab.copy() for slab in self.slabs()] if copied else self.slabs()
        return self.ranks.stream_to_root({part: slab[part].T for part in self._ranges} for slab in slabs)

    def fill(self, parts_of: Callable[[Slab], dict[str, Array]]) -> None:
        """Set the walkers, slab by slab, from arrays shaped as `Slab` shapes them."""
        for slab in self.slabs():
            for part, values in parts_of(slab).items():
                slab[part] = values
        self._offsets[1:] = self.ranks.join(self._state[:, -1, CUMULATIVE, -1], np.diff(self._owned)).cumsum()

    def become(self, other: "Population") -> None:
        """Take on the walkers of a population of the same shape."""
        self._state[:], self._offsets[:], self.legs = other._state, other._offsets, other.legs

    def branch_with(self, twin: "Population", ratio: float) -> None:
        """Give each walker and its twin one importance, so that both have the same children."""
        for rows in (IMPORTANCE, CUMULATIVE):
            mean = (self._state[:, :, rows] + ratio * twin._state[:, :, rows]) / 2
            self._state[:, :, rows] = twin._state[:, :, rows] = mean
        self._offsets[1:] = twin._offsets[1:] = self._state[:, -1, CUMULATIVE, -1].cumsum()

    @property
    def importance(self) -> float:
        return float(self._offsets[-1])

    def hole(self) -> Hole | None:
        """The deepest in a batched surface that any walker has reached."""
        return deeper(*self.ranks.everyone(self._supplier.hole)) if self._supplier else None

    def remember(self, hole: Hole) -> None:
        if self._supplier:
            self._supplier.hole = hole

    def advance(self, abandon: Callable[[], object] = bool) -> Array | None:
        """Branch and walk one leg. Return its tallies and its total importance, per walker.

        If the leg fails, or `abandon()` turns true first, the walkers stay as they were.
        """
        parents, leg = self._parents()
        abandon, supplier = abandon if self.ranks.size == 1 else bool, self._supplier  # ranks stop together
        with supplier.answering(abandon) if supplier else nullcontext():
            for start in range(0, len(self._state), self._chunks_per_job):
                if abandon():
                    return None
                self._threads.run(self._job(parents, leg, start))
        if supplier and supplier.abandoned:
            return None

        tallies = self.ranks.total(self._tallies.sum(axis=0))
        totals = self.ranks.join(self._spare[:, -1, CUMULATIVE, -1], np.diff(self._owned)).cumsum()
        if tallies[Tally.UNDEFINED] or not (
            LEAST_IMPORTANCE < totals[-1] < MOST_IMPORTANCE and np.isfinite(tallies).all()
        ):
            raise self._failure(tallies, totals[-1] < 1)
        self._state, self._spare, self._offsets[1:] = self._spare, self._state, totals
        self._rooms.reverse()
        self.legs += 1
        return np.append(tallies, totals[-1]) / self.walkers

    def advance_by(self, legs: int, abandon: Callable[[], object] = bool) -> Array:
        """A row like that of `advance` for each of up to so many legs; for none, if they are abandoned."""
        legs = min(legs, self._longest_stretch)
        if legs and not abandon():
            stretch = Stretch(
                np.array([self._comb_offset(self.legs + ahead) for ahead in range(legs)]),
                np.empty((legs, self._tallies.shape[1] + 1)),
            )
            done = self._threads.run(
                self._job(self._state, self._leg(0), 0)._replace(stop=len(self._state)), stretch
            )
            self.legs += done
            if done % 2:
                self._state, self._spare = self._spare, self._state
            if done:
                return stretch.sums[:done]
        tallies = self.advance(abandon)  # which meets any fault again, and explains it
        return np.empty((0, self._tallies.shape[1] + 1)) if tallies is None else tallies[None]

    def _comb_offset(self, leg: int) -> float:
        digest = blake2b(f"{self.seed} {leg}".encode(), digest_size=4).digest()
        # Kept clear of 0 and 1, so that rounding cannot push a tooth off either end of the comb.
        return ((int.from_bytes(digest, "little") >> 14) + 0.5) / 2**18

    def _job(self, parents: Array, leg: Leg, start: int) -> Job:
        stop = min(start + self._chunks_per_job, len(self._state))
        return Job(parents, self._spare, self._offsets, self._tallies, start, stop, self.rules, leg)

    def _leg(self, first_parent_chunk: int) -> Leg:
        offset = self._comb_offset(self.legs)
        return Leg(
            self.legs, self.seed, self.reference_energy, self.walkers, offset, first_parent_chunk, self._first
        )

    def _parents(self) -> tuple[Array, Leg]:
        """The chunks from which this process's next walkers descend, wherever they are now."""
        if self.ranks.size == 1:
            return self._state, self._leg(0)
        teeth = np.minimum(self._owned * CHUNK, self.walkers) * (self.importance / self.walkers)
        margin = self.importance * 1e-12
        first = np.searchsorted(self._offsets, teeth[:-1] - margin) - 1
        last = np.searchsorted(self._offsets, teeth[1:] + margin)
        wanted = np.stack([first, last], axis=1).clip(0, self._owned[-1])
        low, high = wanted[self.ranks.rank] - self._first
        if low >= -self._margin and high <= len(self._state) + self._margin:
            window = self._rooms[0][low + self._margin : high + self._margin]
        else:  # the weight has shifted far, as it can at the start
            window = aligned_zeros((high - low, *self._state.shape[1:]))
            own = np.clip([low, high], 0, len(self._state))
            window[max(own[0] - low, 0) :][: own[1] - own[0]] = self._state[slice(*own)]
        self.ranks.fetch(self._state, self._owned, wanted, window)
        return window, self._leg(int(low + self._first))

    def _failure(self, tallies: Array, vanished: bool) -> RunError:
        own = self._supplier.failure if self._supplier else None
        if own and not isinstance(own, RunError):
            raise own
        if message := max(self.ranks.everyone(str(own or ""))):
            return own if isinstance(own, RunError) and self.ranks.size == 1 else SurfaceError(message)
        place = max(self.ranks.everyone(undefined_place(self.walk, self.slabs(self._spare))))
        return fault(place, bool(tallies[Tally.UNDEFINED]), vanished)
