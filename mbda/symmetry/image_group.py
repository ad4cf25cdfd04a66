"""What every group of images offers. Nothing outside this package knows which kind it holds.

Mirrors fold all space onto a domain, where the walkers live. A walker there stands for all of its images, and
carries amplitudes from which the one on each image follows. There are K coordinates, S images and n walkers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.model.frame import Frame
from mbda.symmetry.flips import chi, generators_of
from mbda.symmetry.tables import Chambers, GroupTables


class SampledImage(NamedTuple):
    """One image of each walker, which stands for them all."""

    image: Array  # (n,) its number
    points: Array  # (K, n)
    amplitudes: Array  # (n,) there, over the chance of drawing it
    heights: Array  # (n,) of the guide
    signs: Array  # (n,) of any exchange that the points have undergone


Sampler = Callable[[], SampledImage]


class Images(ABC):
    """The images of a walker, as an `ImageGroup` lists them or an `ImageMatrix` lays them out."""

    mirrors: str  # the value of method.mirrors

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of images, S."""

    @abstractmethod
    def folded(self, positions: Array, side: Array) -> Array:
        """Bring (K, n) positions into the domain."""

    @abstractmethod
    def describe_domain(self, side: Array) -> str:
        """Return the inequalities that bound the domain."""


@dataclass(frozen=True, eq=False)
class ImageGroup(Images):
    """The images of a walker, and the sectors and classes of states that they tell apart.

    A label names a sector, or the class that holds it. Its bits are the walls that absorb.
    """

    frame: Frame
    mirrors: str
    symmetries: Array  # the reflections that leave V unchanged, as bits
    walls: list[int]  # the coordinates whose walls tell sectors apart
    image_flips: Array  # one reflection for each sector of a class
    shifts: Array  # label ^ shifts are those sectors; chi(shifts[m], image_flips[g]) is Hadamard's matrix

    can_switch: ClassVar[bool]  # whether one signed weight will do for a walker, as in the paper
    amplitude_budget: ClassVar[float]  # the most amplitudes, over all walkers, that a run takes unasked
    look_ahead: ClassVar[float]  # how far branching looks, in the time scale of the strongest Coulomb pair

    # Sizes and costs, the latter in the operations of `Walk.cost`.

    @property
    @abstractmethod
    def copies(self) -> int:
        """How many times over a sum of psi on all images, symmetries and classes covers the space."""

    @property
    @abstractmethod
    def wall_count(self) -> int:
        """The number of walls of the domain."""

    @property
    def cost(self) -> int:
        """The operations of a step, apart from those of any formula."""
        return 20 * (self.frame.size + self.count)

    @property
    def largest_batch(self) -> int:
        """The most images that one formula can be written out on."""
        return len(self.image_flips)

    @property
    @abstractmethod
    def dilution(self) -> int:
        """How many times more walkers a descendant weight needs, since it starts on one image alone."""

    @property
    @abstractmethod
    def admits_other_parity(self) -> bool:
        """Whether no wall keeps out lower states of another parity, so that the sign goes quickly."""

    @abstractmethod
    def unfolding_cost(self, symmetries: int) -> int:
        """Return the formulas' worth of work in binning what `unfolded` gives, under so many symmetries."""

    # Between the domain and all space.

    @property
    @abstractmethod
    def maps(self) -> Array:
        """The (S, K) coordinates that those of each image read: from 1, and with a sign."""

    def images_of(self, positions: Array) -> Array:
        """Return all (K, S, n) images of (K, n) positions."""
        return np.sign(self.maps.T)[..., None] * positions[np.abs(self.maps.T) - 1]

    def on_image(self, image: Array | int, positions: Array) -> Array:
        """Return (K, n) positions on one image, or on one each of (n,) images."""
        maps = self.maps[image].T.reshape(len(positions), -1)
        return np.sign(maps) * np.take_along_axis(positions, np.abs(maps) - 1, axis=0)

    def exchanged(self, sample: SampledImage, keys: Array) -> SampledImage:
        """Put like particles in the order of (particles, n) `keys`, where no image does that."""
        return sample

    @abstractmethod
    def unfold(self, amplitudes: Array, labels: Array) -> Array:
        """Return the (S, n) amplitudes on the images, from the (1 or S, n) that walkers carry."""

    @abstractmethod
    def fold(self, on_images: Array, labels: Array) -> Array:
        """Return the (S, n) amplitudes that walkers carry, from the (S, n) on the images."""

    @abstractmethod
    def unfolded(self, positions: Array, on_images: Array, sample: Sampler) -> Iterator[tuple[Array, Array]]:
        """Yield (K, n) points and (n,) weights that together stand for psi on all images."""

    @abstractmethod
    def typical(self, positions: Array, amplitudes: Array, sample: Sampler) -> tuple[Array, Array]:
        """Return (K, n) points with the state's distances, and (n,) weights that make them follow psi."""

    @abstractmethod
    def all_around(self, typical: Array) -> Array:
        """Return (K, any) points wherever the state is, from the (K, n) that `typical` gives."""

    def side_for(self, point: Array, side: Array) -> Array:
        """Return the (K,) side that holds the (K,) point, if any side is as good as the present one."""
        return side

    @abstractmethod
    def at_point(self, point: Array, side: Array, labels: Array, rows: int) -> tuple[Array, Array]:
        """Return the (K, 1) position and (rows, 1 or n) amplitudes that stand for one (K,) point."""

    def tables(self, label: int, side: Array) -> GroupTables:
        """Return what the kernel needs for one class."""
        return GroupTables(
            images=self.count,
            maps=np.ascontiguousarray(self.maps),
            flips=self.image_flips,
            shifts=self.shifts,
            sector_bits=float(np.log2(len(self.shifts))),
            walls=np.array(self.walls, dtype=np.int64),
            side=side.copy(),
            chambers=self._chamber_tables(label),
        )

    @abstractmethod
    def _chamber_tables(self, label: int) -> Chambers: ...

    # Classes and their nodes.

    @abstractmethod
    def classes(self) -> Array:
        """Return one label for each class."""

    @abstractmethod
    def class_of(self, label: int) -> int:
        """Return the label of the class that holds a sector."""

    def of_classes(self, labels: list[int]) -> Array:
        """Return the labels of all the sectors of these classes."""
        return (np.array(labels)[:, None] ^ self.shifts).ravel()

    def characters(self, label: int) -> list[tuple[int, int]]:
        """Return (reflection, sign) for a set of symmetries that determines the class."""
        return [(g, int(chi(label, g))) for g in generators_of(self.symmetries)]

    @abstractmethod
    def surely_lowest(self, labels: Sequence[int]) -> int | None:
        """Return the class among `labels` that is the lowest in any potential, if there is one."""

    @abstractmethod
    def has_nodes(self, label: int) -> bool:
        """Return whether the class's lowest state changes sign."""

    @abstractmethod
    def knows_nodes(self, label: int) -> bool:
        """Return whether the class's lowest state changes sign nowhere but on walls."""

    @abstractmethod
    def known_nodes(self, label: int) -> list[Expr]:
        """Return formulas that are zero on the walls that are known nodes of the class."""

    def odd_reflections(self, label: int, demanded: list[int]) -> list[int]:
        """Return reflections under which the class is odd: those `demanded`, unless more are known."""
        return demanded

    def needs_reader(self, label: int) -> bool:
        """Return whether amplitudes cancel in a plain sum, so that a function of the class must read them."""
        return False

    # In words.

    @abstractmethod
    def name(self, label: int) -> str:
        """Return the name of a sector."""

    @abstractmethod
    def parities(self, label: int) -> dict[str, str]:
        """Return "even" or "odd" for each axis along which a class has a parity."""

    @abstractmethod
    def describe(self, label: int) -> str:
        """Describe the symmetry of a class."""

    def _condition(self, k: int, side: float) -> str:
        """Return the inequality that puts a point on one side of the wall of coordinate k."""
        frame, (particle, axis) = self.frame, divmod(k, self.frame.dimensions)
        x, relation = frame.placement.name(axis), ">=" if side > 0 else "<="
        if particle in frame.pairs:
            return f"{x}{particle + 1} {relation} {x}{particle + 2}"
        if frame.centres and axis in frame.internal_axes:
            row = frame.from_cartesian[k, frame.along(axis)]
            sides = ([f"{x}{i + 1}" for i in np.flatnonzero(sign * row > 0)] for sign in (1, -1))
            return f" {relation} ".join(
                own[0] if len(own) == 1 else f"centre({' '.join(own)})" for own in sides
            )
        if particle - 1 in frame.pairs:
            return f"{x}{particle} {relation} -{x}{particle + 1}"
        return f"{x}{particle + 1 if len(frame.particles) > 1 else ''} {relation} 0"
