"""The limits on groups of images, and which groups of permutations lie within them."""

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Settings, System
from mbda.errors import InputError
from mbda.model.field import Field
from mbda.model.frame import LAST_BIT, Frame, bits_of
from mbda.model.placement import Placement
from mbda.symmetry.flips import echelon, span, symmetries
from mbda.symmetry.permutations import Permutations

MIRRORS = ("none", "exchange", "full")  # each has the mirrors of those before it
MAX_IMAGES, MAX_ELEMENTS = 4096, 720  # in all, and in the group of one kind of particle along one axis
MAX_ON_A_LINE, MAX_IN_A_DETERMINANT = 20, 8
MAX_MIRRORS, MAX_SECTORS = 16, 1024  # among reflections
FEW_FERMIONS = 6  # which may be left with no mirrors unasked
MANY_FERMIONS = 5  # from which a few determinants with backflow do better than a large linear basis
_BEYOND = ' A run with trial.psi = "auto" can have more.'


def check_counts(settings: Settings) -> None:
    """Refuse too many like fermions, before anything is worked out."""
    system = settings.system
    many = [
        (i, g.count) for i, g in enumerate(system.particles) if g.exchange == "antisymmetric" and g.count > 2
    ]
    limit = MAX_ON_A_LINE if system.dimensions == 1 else MAX_IN_A_DETERMINANT
    for index, count in many:
        if count > limit:
            raise InputError(
                f"system.particles[{index}].count: {count} like fermions are too many. The limit is "
                f"{MAX_ON_A_LINE} on a line, and otherwise {MAX_IN_A_DETERMINANT}, with up to {MAX_IMAGES:,} "
                "images. Use fewer, or share them among the spin states." + _BEYOND * (system.dimensions > 1)
            )
    if many:
        check_permutable(settings)


def check_permutable(settings: Settings) -> None:
    """Refuse settings that a group of permutations cannot serve."""
    system, method = settings.system, settings.method
    if system.count * system.dimensions > LAST_BIT + 1:
        raise InputError(
            f"system.particles: for this state of three or more like particles, the limit is {LAST_BIT + 1} "
            "coordinates in all. Use fewer particles."
        )
    if method.scheme == "switching" or method.classes == "all":
        key, other = ("scheme", "auto") if method.scheme == "switching" else ("classes", "lowest")
        raise InputError(
            f'method.{key}: this state of three or more like particles has no sectors. Use "{other}".'
        )


def check_determinants(settings: Settings) -> None:
    """Refuse a group of like fermions that is too large for a determinant."""
    for index, group in enumerate(settings.system.particles):
        if group.exchange == "antisymmetric" and group.count > MAX_IN_A_DETERMINANT:
            raise InputError(
                f"state.parity.x: is not that of the lowest state, and then the limit is "
                f"{MAX_IN_A_DETERMINANT} like fermions. Remove it, or lower system.particles[{index}].count."
            )


def fits_in_a_list(system: System, mirrors: str) -> bool:
    """Return whether the walker-vectorised step takes these mirrors, in a potential with every reversal."""
    if any(g.exchange == "antisymmetric" and g.count > MAX_IN_A_DETERMINANT for g in system.particles):
        return False
    frame = Frame(system, {}, Placement.unmoved(system.dimensions))
    flips = [
        *map(frame.reversal, range(frame.dimensions)),
        *(bits_of(frame.coordinates_of(i)) for i in frame.pairs),
    ]
    return frame.size <= LAST_BIT + 1 and within_limits(Permutations.of(frame, mirrors, span(echelon(flips))))


def within_limits(images: Permutations) -> bool:
    return images.count <= MAX_IMAGES and all(chamber.order <= MAX_ELEMENTS for chamber in images.summed)


def symmetries_of(potential: Field, probes: Array) -> Array:
    """Return the group made by the reversals of axes that leave V unchanged and the exchanges of pairs."""
    frame = potential.frame
    reversals = symmetries([potential], span(map(frame.reversal, range(frame.dimensions))), probes)
    return span(echelon([*reversals.tolist(), *(bits_of(frame.coordinates_of(i)) for i in frame.pairs)]))


def groups_for(asked: str, frame: Frame, symmetries: Array, drifting: bool) -> list[Permutations]:
    """Return the groups that a run may choose from, smallest first.

    With a `drifting` centre of mass, mirrors through the origin add nothing.
    """
    every = {mirrors: Permutations.of(frame, mirrors, symmetries) for mirrors in MIRRORS}
    few = sum(map(len, frame.fermions)) <= FEW_FERMIONS
    needed = every[asked if asked != "auto" else "none" if few else "exchange"]
    if not within_limits(needed):
        smaller = next(mirrors for mirrors in reversed(MIRRORS) if within_limits(every[mirrors]))
        size = f"{needed.count:,} images; the limit is {MAX_IMAGES:,}"
        if needed.count <= MAX_IMAGES:
            largest = np.max([chamber.order for chamber in needed.summed])
            size = f"images in a group of {largest:,} along one axis; the limit is {MAX_ELEMENTS}"
        raise InputError(
            f'method.mirrors: "{needed.mirrors}" makes {size}. Use "{smaller}", under which the sign decays '
            "faster, or fewer like fermions." + _BEYOND * (frame.dimensions > 1)
        )
    if asked != "auto":
        return [needed]
    return [
        images
        for images in every.values()
        if within_limits(images) and not (drifting and images.mirrors == "full")
    ]
