"""Which group of images a problem takes, on which side of its walls, and whether the signs then hold."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mbda.action.stepping import Action
from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.model.frame import LAST_BIT, Frame, bits_of
from mbda.survey.fillings import lowest_parities
from mbda.survey.survey import Survey
from mbda.symmetry.domain import find_domain
from mbda.symmetry.flips import echelon, span
from mbda.symmetry.image_group import ImageGroup
from mbda.symmetry.limits import MAX_MIRRORS, MAX_SECTORS, check_permutable, groups_for, symmetries_of
from mbda.symmetry.permutations import Permutations
from mbda.symmetry.reflections import reflections_of, walls_of
from mbda.symmetry.state import Demand, nodeless, open_classes


class Geometry(NamedTuple):
    """A group of images, the (K,) sides of its walls on which the domain lies, and whether signs hold."""

    group: ImageGroup
    side: Array
    sign_free: bool


@dataclass(frozen=True)
class Symmetry:
    """What is asked of the state's symmetry, and the images that impose it."""

    demands: list[Demand]
    open_classes: list[int]  # that meet the demands
    group: ImageGroup
    side: Array  # (K,) +1 or -1: where the domain lies
    sign_free: bool
    alternatives: list[Geometry]  # among which pilots choose, the smallest first; none if the choice is made

    @property
    def groups(self) -> list[ImageGroup]:
        """The image groups of the alternatives."""
        return [geometry.group for geometry in self.alternatives]

    def with_mirrors(self, mirrors: object) -> "Symmetry":
        """Switch to the alternative that has these mirrors, if there is one."""
        found = (other for other in self.alternatives if other.group.mirrors == mirrors)
        return next((replace(self, group=other.group, sign_free=other.sign_free) for other in found), self)


def choose_symmetry(
    settings: Settings, demands: list[Demand], survey: Survey, action: Action, propagating: bool
) -> Symmetry:
    """Take permutations for three or more like particles that need them, and reflections otherwise."""
    frame, probes, mirrors = survey.hamiltonian.frame, survey.probes, settings.method.mirrors
    drifting, alternatives = bool(survey.free_axes), []
    if frame.permuted:
        check_permutable(settings)
        demanded = span(echelon(demand.flips for demand in demands))
        found = demanded if propagating else symmetries_of(survey.hamiltonian.exact, probes)
        alternatives = [
            Geometry(group, np.ones(frame.size), _is_sign_free(group, demands, survey, action))
            for group in groups_for(mirrors, frame, found, drifting)
        ]
        chosen = next((own for own in alternatives if own.group.mirrors == "exchange"), alternatives[0])
    else:
        # A propagator spans every class, so nothing may be left to the ground state's own symmetry.
        mirrors = "full" if propagating and mirrors == "auto" else mirrors
        drifting &= not frame.centres  # which the mirrors then leave alone
        cloud = survey.scales.cloud(min(probes.shape[1], 2048), np.random.default_rng(25), 2.0)
        chosen = _among_reflections(mirrors, demands, action, probes, cloud, drifting)
    return Symmetry(demands, open_classes(chosen.group, demands), *chosen, alternatives)


def of_exchange_alone(demands: list[Demand], survey: Survey) -> Symmetry:
    """Return images that impose the exchange of like particles, and know of no other symmetry."""
    potential, used = survey.hamiltonian.exact, span(demand.flips for demand in demands)
    frame = potential.frame
    group = (
        Permutations.of(frame, "exchange", used)
        if frame.permuted
        else reflections_of(potential, "exchange", survey.probes, used)
    )
    return Symmetry(demands, open_classes(group, demands), group, np.ones(frame.size), False, [])


def _is_sign_free(group: Permutations, demands: list[Demand], survey: Survey, action: Action) -> bool:
    """Return whether the signs hold under a group of permutations.

    That is proved on a line. Elsewhere it is observed of the lowest class, if V is the same on every image.
    """
    hamiltonian, labels = survey.hamiltonian, open_classes(group, demands)
    if group.frame.dimensions == 1:
        return group.mirrors == "exchange" and any(map(group.knows_nodes, labels))
    if group.mirrors == "none" or hamiltonian.coulomb_pairs or action.pair_terms:
        return False
    return group.leave_alone(hamiltonian.exact, survey.probes[:, :256]) and any(
        group.parities(label).items() <= wanted.items()
        for wanted in lowest_parities(group.frame, survey.scales.frequencies)
        for label in labels
    )


def _can_impose(frame: Frame, mirrors: str, demand: Demand) -> bool:
    return not demand.flips & ~bits_of(walls_of(frame, mirrors))


def _among_reflections(
    asked: str, demands: list[Demand], action: Action, probes: Array, cloud: Array, drifting: bool
) -> Geometry:
    """Take the asked mirrors, or the fewest that impose the state and are sign-free, or else the most.

    With a `drifting` centre of mass, mirrors through the origin add nothing unless a parity needs them.
    """
    potential = action.hamiltonian.exact
    frame, chosen, refusal = potential.frame, None, ""
    for mirrors in ("none", "exchange", "full") if asked == "auto" else (asked,):
        unmet = [] if nodeless(demands, frame) else [d for d in demands if not _can_impose(frame, mirrors, d)]
        count = len(walls_of(frame, mirrors))
        if unmet:
            refusal = f'"{mirrors}" has no walls that can impose {unmet[0].key}. Use "auto" or "full".'
        elif count > MAX_MIRRORS:
            refusal = f'"{mirrors}" needs {count} mirrors; the limit is {MAX_MIRRORS}. Use fewer particles.'
        elif max(walls_of(frame, mirrors), default=0) > LAST_BIT:
            refusal = f"walls must be among the first {LAST_BIT + 1} coordinates. List the pairs first."
        elif not (chosen and (chosen.sign_free or drifting)):
            group = reflections_of(potential, mirrors, probes)
            if group.count <= MAX_SECTORS:
                chosen = Geometry(group, *find_domain(group, action, probes, cloud))
            refusal = f'"{mirrors}" makes classes of {group.count} sectors; the limit is {MAX_SECTORS}.'
    if chosen is None:
        raise InputError(f"method.mirrors: {refusal}")
    return chosen
