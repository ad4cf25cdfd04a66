"""The walkers, and advancing them by one leg on all threads and ranks."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from hashlib import blake2b
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from mbda.arrays import Array
from mbda.dmc.faults import fault, undefined_place
from mbda.dmc.slab import SLAB, Slab
from mbda.dmc.store import Store
from mbda.dmc.supplier import Supplier
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.kernel.accumulators import ACCUMULATORS, UNDEFINED
from mbda.kernel.layout import LEAST_IMPORTANCE, MOST_IMPORTANCE, Job, Leg, Stretch, chunk_size
from mbda.kernel.walker import CUMULATIVE, IMPORTANCE
from mbda.model.surface import Hole, deeper
from mbda.parallel.blocks import in_blocks
from mbda.parallel.machine import usable_cores
from mbda.parallel.ranks import Ranks
from mbda.parallel.threads import Threads
from mbda.symmetry.image_group import SampledImage

T = TypeVar("T")

# In the operations of Walk.cost, which take about a tenth of a nanosecond each:
LEAST_WORTH_A_THREAD = 5e5
LONGEST_JOB = 2e9  # so that a signal is noticed promptly


class Sample(NamedTuple):
    """Some of a population's walkers, as weighted points."""

    points: Array  # (K, n)
    weights: Array  # that make the points follow psi, times the trial function if there is one
    magnitudes: Array  # that make them follow psi


class Population:
    """A fixed number of walkers, of which this process holds its rank's share."""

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
        self.reference_energy = (
            walk.problem.survey.scales.energy if reference_energy is None else reference_energy
        )
        self.legs, size = 0, chunk_size(walkers)
        self._owned = np.arange(self.ranks.size + 1) * math.ceil(walkers / size) // self.ranks.size
        own = range(*self._owned[self.ranks.rank : self.ranks.rank + 2])
        self._store, chunks = Store(walk.layout.ranges, walkers, own, self.ranks.size > 1), len(own)
        self._accumulators = np.zeros((chunks, ACCUMULATORS + len(walk.sector_labels)))
        self._offsets = np.zeros(self._owned[-1] + 1)

        self._supplier = None
        if surface := walk.problem.hamiltonian.surface:
            self._supplier = Supplier(surface, walk, chunks, size, threads)
            self.rules, threads = (
                self.rules.changed("potential", surface=self._supplier.calls),
                self._supplier.threads,
            )
        chunk_cost, batches = (
            size * self.rules.step.per_leg * walk.cost,
            math.ceil(chunks / self.rules.potential.surface.chunks),
        )
        threads = max(
            1, min(threads, usable_cores(), batches, int(chunks * chunk_cost / LEAST_WORTH_A_THREAD))
        )
        # A supplier sees a signal at every step.
        self._chunks_per_job = max(chunks, 1) if surface else threads * max(4, int(LONGEST_JOB / chunk_cost))
        alone = self.ranks.size == 1 and not surface
        self._longest_stretch = alone * min(int(threads * LONGEST_JOB / (chunks * chunk_cost or 1)), 256)
        self.kernel_threads = Threads(threads, self._job(self._store.state, self._leg(0), 0))

    @property
    def bytes(self) -> int:
        """The size of one copy of the walkers, on all ranks."""
        return 8 * self.walkers * self._store.rows

    def slabs(self) -> Iterator[Slab]:
        """Yield this process's walkers, which are valid until they next change."""
        return self._store.slabs()

    def snapshot(self) -> list[Slab]:
        """Return this process's walkers, to be read at leisure. That holds as much memory as a copy."""
        return self._store.lend()

    def each_slab(self, work: Callable[[Slab], T]) -> Iterator[T]:
        """Yield `work` of each slab, on several threads if there are several. It may change the walkers."""
        self._store.reclaim()
        if self.threads == 1 or self._store.chunks * self._store.chunk_size <= SLAB:
            yield from map(work, self.slabs())
            return
        with in_blocks(self.threads) as each:
            slabs = self.slabs()
            while some := list(islice(slabs, 2 * self.threads)):  # results may be large
                yield from each(work, some)

    def sample(self, count: int) -> Sample:
        """Return about `count` walkers from all over the population."""
        picked = self._store.pick(np.arange(0, self.walkers, max(1, self.walkers // count)))
        rows, ranges = np.vstack(self.ranks.everyone(picked)).T, self._store.ranges
        positions, amplitudes = rows[ranges["position"]], rows[ranges["amplitude"]]
        weights = rows[ranges["importance"]][0] if self.walk.psi else np.abs(amplitudes).sum(axis=0)

        def sample_image() -> SampledImage:
            uniforms = np.random.default_rng(self.legs).random((self.walk.uniforms_to_sample, len(weights)))
            return self.walk.sample_image(positions, amplitudes, uniforms)

        points, magnitudes = self.walk.group.typical(positions, amplitudes, sample_image)
        return Sample(points, weights + 1e-300, magnitudes + 1e-300)

    def export(self, at_leisure: bool = False) -> Iterator[dict[str, Array]]:
        """Yield every walker, slab by slab on the root, with one row of each array to a walker.

        Unless they are to be taken `at_leisure`, the walk must wait until all have been.
        """
        slabs = self.snapshot() if at_leisure else self.slabs()
        return self.ranks.stream_to_root({part: slab[part].T for part in slab.ranges} for slab in slabs)

    def fill(self, parts_of: Callable[[Slab], dict[str, Array]]) -> None:
        """Set the walkers, slab by slab, from arrays shaped as `Slab` shapes them."""
        self._store.reclaim()
        for slab in self.slabs():
            for part, values in parts_of(slab).items():
                slab[part] = values
        self._offsets[1:] = self._totals(self._store.state)

    def become(self, other: "Population") -> None:
        """Take on the walkers of a population of the same shape."""
        self._store.state[:], self._offsets[:], self.legs = other._store.state, other._offsets, other.legs

    def branch_with(self, coarse: "Population", ratio: float) -> None:
        """Give each walker and its `coarse` counterpart one importance, so both have the same children."""
        ours, theirs = self._store.state, coarse._store.state
        for row in (IMPORTANCE, CUMULATIVE):
            ours[:, :, row] = theirs[:, :, row] = (ours[:, :, row] + ratio * theirs[:, :, row]) / 2
        self._offsets[1:] = coarse._offsets[1:] = self._totals(ours)

    @property
    def importance(self) -> float:
        """The total importance of the walkers on all ranks."""
        return float(self._offsets[-1])

    def hole(self) -> Hole | None:
        """Return the deepest hole in a batched surface that any walker has reached."""
        return deeper(*self.ranks.everyone(self._supplier.hole)) if self._supplier else None

    def remember(self, hole: Hole) -> None:
        """Take up the hole that a stored run had reached."""
        if self._supplier:
            self._supplier.hole = hole

    def advance(self, abandon: Callable[[], object] = bool) -> Array | None:
        """Branch and walk one leg. Return its accumulators and its total importance, per walker.

        If the leg fails, or `abandon()` turns true first, the walkers stay as they were.
        """
        parents, leg = self._parents()
        abandon, supplier = abandon if self.ranks.size == 1 else bool, self._supplier  # ranks stop together
        with supplier.answering(abandon) if supplier else nullcontext():
            for start in range(0, self._store.chunks, self._chunks_per_job):
                if abandon():
                    return None
                self.kernel_threads.run(self._job(parents, leg, start))
        if supplier and supplier.abandoned:
            return None

        accumulators = self.ranks.total(self._accumulators.sum(axis=0))
        totals = self._totals(self._store.spare)
        if accumulators[UNDEFINED] or not (
            LEAST_IMPORTANCE < totals[-1] < MOST_IMPORTANCE and np.isfinite(accumulators).all()
        ):
            raise self._failure(accumulators, totals[-1] < 1)
        self._store.swap()
        self._offsets[1:], self.legs = totals, self.legs + 1
        return np.append(accumulators, totals[-1]) / self.walkers

    def advance_by(self, legs: int, abandon: Callable[[], object] = bool) -> Array:
        """Walk up to so many legs. Return a row like that of `advance` for each, or none if abandoned."""
        store = self._store
        legs = min(legs, self._longest_stretch, 1 if store.is_lent else legs)  # a second would overwrite them
        if legs and not abandon():
            stretch = Stretch(
                np.array([self._comb_offset(self.legs + ahead) for ahead in range(legs)]),
                np.empty((legs, self._accumulators.shape[1] + 1)),
            )
            done = self.kernel_threads.run(
                self._job(store.state, self._leg(0), 0)._replace(stop=store.chunks), stretch
            )
            self.legs += done
            if done % 2:
                store.swap()
            if done:
                return stretch.sums[:done]
        accumulators = self.advance(abandon)  # which meets any fault again, and explains it
        return np.empty((0, self._accumulators.shape[1] + 1)) if accumulators is None else accumulators[None]

    def _totals(self, chunks: Array) -> Array:
        """Return the importance up to the end of each chunk of the whole population."""
        return self.ranks.join(chunks[:, -1, CUMULATIVE, -1], np.diff(self._owned)).cumsum()

    def _comb_offset(self, leg: int) -> float:
        digest = blake2b(f"{self.seed} {leg}".encode(), digest_size=4).digest()
        # Kept clear of 0 and 1, so that rounding cannot push a tooth off either end of the comb.
        return ((int.from_bytes(digest, "little") >> 14) + 0.5) / 2**18

    def _job(self, parents: Array, leg: Leg, start: int) -> Job:
        stop = min(start + self._chunks_per_job, self._store.chunks)
        return Job(
            parents, self._store.spare, self._offsets, self._accumulators, start, stop, self.rules, leg
        )

    def _leg(self, first_parent_chunk: int) -> Leg:
        offset = self._comb_offset(self.legs)
        return Leg(
            self.legs,
            self.seed,
            self.reference_energy,
            self.walkers,
            offset,
            first_parent_chunk,
            self._store.first,
        )

    def _parents(self) -> tuple[Array, Leg]:
        """Gather the chunks from which this process's next walkers descend, wherever they are now."""
        if self.ranks.size == 1:
            return self._store.state, self._leg(0)
        firsts = np.minimum(self._owned * self._store.chunk_size, self.walkers)
        teeth = firsts * (self.importance / self.walkers)
        margin = self.importance * 1e-12
        first = np.searchsorted(self._offsets, teeth[:-1] - margin) - 1
        last = np.searchsorted(self._offsets, teeth[1:] + margin)
        wanted = np.stack([first, last], axis=1).clip(0, self._owned[-1])
        low, high = wanted[self.ranks.rank].tolist()
        window = self._store.window(low, high)
        self.ranks.fetch(self._store.state, self._owned, wanted, window)
        return window, self._leg(low)

    def _failure(self, accumulators: Array, vanished: bool) -> RunError:
        own = self._supplier.failure if self._supplier else None
        if own and not isinstance(own, RunError):
            raise own
        if message := max(self.ranks.everyone(str(own or ""))):
            return own if isinstance(own, RunError) and self.ranks.size == 1 else SurfaceError(message)
        place = max(self.ranks.everyone(undefined_place(self.walk, self._store.slabs(self._store.spare))))
        return fault(place, bool(accumulators[UNDEFINED]), vanished)
