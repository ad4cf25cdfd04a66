"""Where the particles are to be found, and how fast they move there.

A Gaussian cannot feel a hard core or a narrow well, but it can feel its pair action. That action depends on
the step, and the natural step on the Gaussian, so the two are settled in turn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mbda.action.pair_action import RoughTerm, two_body_state
from mbda.action.stepping import Action
from mbda.arrays import Array
from mbda.formula.graph import symbol
from mbda.model.assembly import summand
from mbda.model.coordinate import Coordinate
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.one_body import has_interaction
from mbda.model.region import around
from mbda.model.splitting import S
from mbda.model.surface import Surface
from mbda.survey.clusters import Isomers, find_isomers, neighbour_spacing
from mbda.survey.gaussians import Smeared, fit_scales, starting_centres
from mbda.survey.minima import Minima, explore, minima_of
from mbda.survey.rough import Family, families_of, is_resolved, moved_to, rough_terms
from mbda.survey.scales import Scales, pauli_factor
from mbda.survey.search import Search
from mbda.survey.tunnelling import MOST_COORDINATES, connected_wells

ROUNDS = 4
MOST_IN_AN_OPEN_ISOMER = 6  # particles. Among more, a walk downhill ends in a random one.
LOOSEST = 1e-3  # that a well may be, beside the lowest
CEILING = 8.0  # in dt V: what a wall costs a Gaussian, which cannot keep out of it altogether


class Landscape(NamedTuple):
    """The minima of a potential, its scales, and the terms that are rough at its natural step."""

    minima: Minima
    scales: Scales
    families: list[Family]
    rough: list[RoughTerm]
    isomers: Isomers | None
    smoothed: Smeared  # the potential that the Gaussians were fitted in

    def around(self, centre: Array) -> Scales:
        """Fit a Gaussian that is pinned at one (K,) Cartesian point, or in each well that it reaches."""
        hamiltonian, free_axes, centres = self.scales.hamiltonian, self.scales.free_axes, centre[:, None]
        if (wells := self._reached_from(hamiltonian.frame.from_cartesian @ centres)).shape[1] > 1:
            centres = hamiltonian.frame.to_cartesian @ wells
        return fit_scales(hamiltonian, self.smoothed, centres, free_axes, pinned=True)

    def _reached_from(self, point: Array) -> Array:
        hamiltonian, potential = self.scales.hamiltonian, self.scales.hamiltonian.exact
        if hamiltonian.region.centre is not None:
            return self.minima.wells
        if hamiltonian.attractions or self.scales.centres.shape[1] == 1 or len(point) > MOST_COORDINATES:
            return point
        wells = explore(potential, region := around(potential, point)).wells
        return connected_wells(potential, region, wells, bool(self.scales.free_axes)) if wells.size else point


def survey_landscape(hamiltonian: Hamiltonian, free_axes: tuple[int, ...], odd: Sequence[int]) -> Landscape:
    """Survey the potential for a state that changes sign under the `odd` reflections."""
    frame, region = hamiltonian.frame, hamiltonian.region
    minima = minima_of(hamiltonian)
    if region.centre is not None and minima.wells.size:
        wells = connected_wells(hamiltonian.typed, region, minima.wells, bool(free_axes))
        minima = minima._replace(wells=wells[:, hamiltonian.typed(wells).argsort(kind="stable")])
    if hamiltonian.surface:
        _find_floor(hamiltonian, hamiltonian.surface, minima)
    isomers = _isomers(hamiltonian, minima, bool(free_axes)) if region.centre is None else None
    wells = _with_open_isomers(hamiltonian, isomers, minima.wells) if isomers else minima.wells
    centres = starting_centres(hamiltonian, wells, free_axes)
    families = families_of(hamiltonian, odd)
    poles = _inverse_squares(families)
    smoothed = _smoothed(Action(hamiltonian, "auto", 1.0), poles)
    scales = fit_scales(hamiltonian, smoothed, centres, free_axes)
    if region.centre is None and (hidden := _hidden_wells(hamiltonian, scales)).size:
        centres = np.hstack([centres, frame.to_cartesian @ hidden])
        scales = fit_scales(hamiltonian, smoothed, centres, free_axes)

    rough = rough_terms(families, scales, 2 * scales.natural_step)
    step = 0.0
    for _ in range(ROUNDS):
        if not (weighed := [term for term in rough if term.has_pair_action and term.members[0] not in poles]):
            break
        previous, step = step, 2 * scales.natural_step
        frequency, seats = _two_body_scales(weighed, step)
        step = min(step if scales.bound else np.inf, 0.1 / frequency) if frequency else step
        weighed = [term for term in weighed if is_resolved(term.two_body, np.array(term.places), step)]
        action = Action(hamiltonian, "auto", step, weighed)
        smoothed = _smoothed(
            action,
            poles,
            [two_body_state(t.two_body, np.array(t.places), step).energy + CEILING / step for t in weighed],
        )
        starts = np.hstack([centres, *_seated(hamiltonian, seats, scales)])
        scales = fit_scales(hamiltonian, smoothed, starts, free_axes)
        scales = replace(scales, pair_frequency=frequency)
        rough = rough_terms(families, scales, 2 * scales.natural_step)
        if 0.3 < 2 * scales.natural_step / step < 3 or abs(step - previous) < 0.1 * step:
            break

    if minima.pole and rough:  # a term's own poles are judged by its two-body problem
        covered = {member for term in rough for member in term.members}
        rest = hamiltonian.assembly.copy().field(*hamiltonian.typed_parts(without=covered))
        minima = minima._replace(pole=explore(rest, region).pole)
    if hamiltonian.attractions:
        scales = _with_heap(scales)
    elif frame.many_fermions:  # a product of Gaussians is too tight
        widening = np.repeat(pauli_factor(frame), frame.dimensions)[:, None] ** 0.5
        scales = replace(scales, widths=scales.widths * widening)
    return Landscape(minima, scales, families, rough, isomers, smoothed)


def _smoothed(action: Action, poles: Mapping[Coordinate, float], ceilings: Sequence[float] = ()) -> Smeared:
    cancelling = [summand(symbol("pole") / S**2, member, {"pole": -own}) for member, own in poles.items()]
    return Smeared(action.hamiltonian, action.smoothed(ceilings, cancelling), action.coulomb_pairs)


def _inverse_squares(families: Sequence[Family]) -> dict[Coordinate, float]:
    """Return the strengths of attractions that go as 1 / s^2 at zero.

    They have no length of their own, and a Gaussian, which has no node to keep it out, would fall into them.
    """
    return {
        member: pole.strength
        for family in families
        for pole in family.profile.poles()
        if pole.place == 0 and pole.strength < 0 and abs(pole.order - 2) < 0.02
        for member in family.members
    }


def _find_floor(hamiltonian: Hamiltonian, surface: Surface, minima: Minima) -> None:
    """Set the surface's floor: below its own well by the zero-point energy of a stiff motion."""
    alone, region = hamiltonian.field(hamiltonian.on_surface), hamiltonian.region
    if alone.expression != hamiltonian.typed.expression or hamiltonian.typed.loops:
        minima = explore(alone, region)
    if minima.wells.size and not (minima.hole or minima.pole):
        well = minima.wells[:, :1]
        width = region.unit if region.centre is not None else around(alone, well).unit
        depth = float(alone(well)[0])
        margin = 1 / (4 * alone.frame.masses.min() * width**2) + alone.tolerance * abs(depth)
        # A search with no start may have stopped short of the bottom, on a slope or in a side well.
        surface.floor = depth - (margin if region.centre is not None else 30 * margin + abs(depth))
        surface.hides_holes = region.centre is not None


def _isomers(hamiltonian: Hamiltonian, minima: Minima, free: bool) -> Isomers | None:
    if len(hamiltonian.frame.particles) < 3 or hamiltonian.attractions or minima.hole or minima.pole:
        return None
    if not has_interaction(hamiltonian):
        return None
    potential = hamiltonian.exact
    wells = explore(potential, hamiltonian.region).wells if hamiltonian.coulomb_pairs else minima.wells
    spacing = neighbour_spacing(potential, wells[:, 0]) if wells.size else 0.0
    return find_isomers(potential, wells[:, 0], spacing, free) if spacing else None


def _with_open_isomers(hamiltonian: Hamiltonian, isomers: Isomers, wells: Array) -> Array:
    """Add to the isomers of compact heaps any of (K, n) other `wells` that is no set of fragments."""
    frame, potential = hamiltonian.frame, hamiltonian.exact
    if len(frame.particles) > MOST_IN_AN_OPEN_ISOMER:
        return isomers.wells
    points = np.hstack([isomers.wells, wells])
    # It is whole if every way to move some of its particles away from the rest costs something.
    parts = np.array(list(product((0, 1), repeat=len(frame.particles)))[1:-1])
    moves = np.einsum("pi,ab->iapb", parts, np.eye(frame.dimensions) * isomers.spacing / 4)
    moves = np.tensordot(frame.from_cartesian, moves.reshape(frame.size, len(parts), -1), 1)[..., None]
    depths = potential(points)
    rises = sum(potential(points[:, None, None] + sign * moves) - depths for sign in (1, -1))
    stiffness = np.nan_to_num(rises).max(axis=1).min(axis=0)
    kept = list(range(isomers.wells.shape[1]))
    for other in np.flatnonzero(stiffness > LOOSEST * stiffness[0]).tolist():
        kept += [other] * bool(np.abs(depths[kept] - depths[other]).min() > LOOSEST * stiffness[other])
    return points[:, kept]


def _hidden_wells(hamiltonian: Hamiltonian, scales: Scales) -> Array:
    """Return (K, n) narrow places in the mixed part of the potential that lie below all of the cloud."""
    typed, cloud = hamiltonian.typed, scales.cloud(256, np.random.default_rng(15), 3.0)
    feet = Search(hamiltonian, (), typed, cloud).feet
    if not feet.size:
        return feet
    depths = np.nan_to_num(typed(feet), nan=np.inf, neginf=np.inf)
    lowest = np.argsort(depths, kind="stable")[:2]
    return feet[:, lowest[depths[lowest] < np.nan_to_num(typed(cloud), nan=np.inf).min()]]


def _two_body_scales(terms: Sequence[RoughTerm], time_step: float) -> tuple[float, dict[Coordinate, float]]:
    """Return the fastest frequency of a term that binds on its own, and where each holds its coordinate."""
    frequency = 0.0
    seats: dict[Coordinate, float] = {}
    for term in terms:
        state = two_body_state(term.two_body, np.array(term.places), time_step)
        if state.kinetic_energy * time_step > 1e-4:
            frequency = max(frequency, 4 * state.kinetic_energy / term.two_body.dimensions)
            peak = float(state.nodes[np.argmax(state.phi)])
            seats |= dict.fromkeys(term.members, peak)
    return frequency, seats


def _seated(hamiltonian: Hamiltonian, seats: dict[Coordinate, float], scales: Scales) -> list[Array]:
    """Return a Cartesian point, if any, at which the coordinates are as near their seats as they can be."""
    if not 0 < len(seats) <= 100:
        return []
    point = (
        scales.centres[:, :1]
        + 1e-3 * scales.widths[:, :1] * np.cos(np.arange(len(scales.widths)) ** 2)[:, None]
    )
    for coordinate, seat in 10 * list(seats.items()):
        vector = coordinate.vector(point)
        direction = vector / (np.linalg.norm(vector) + 1e-300) if coordinate.radial else np.ones((1, 1))
        point = moved_to(coordinate, point, seat * direction, hamiltonian.frame.cartesian_masses)
    return [point]


def _with_heap(scales: Scales) -> Scales:
    """Start charges close together: none much wider than the lightest, and none far from the others.

    A product of Gaussians often does best as fragments. But walkers that start apart never find each
    other, whereas a heap falls apart by itself if nothing binds it.
    """
    frame = scales.hamiltonian.frame
    kinds = np.repeat(
        [f"{particle.mass} {particle.charge}" for particle in frame.particles], frame.dimensions
    )
    # The lightest set the size. One that the fit left on its own is as wide as it likes.
    light = frame.cartesian_masses < 5 * frame.cartesian_masses.min()
    narrowest = [scales.widths[kinds == kind, 0].min() for kind in set(kinds[light])]
    widest = 2 * min(max(narrowest), 4 * min(narrowest))
    centres, widths = scales.centres, np.minimum(scales.widths, widest)
    if len(scales.free_axes) == frame.dimensions:
        together = np.ptp(centres, axis=0) < 5 * widest
        centres = np.hstack([centres[:, together], np.zeros((frame.size, 1))])
        widths = np.hstack([widths[:, together], np.full((frame.size, 1), widest / 2)])
    elif len(nuclei := np.array(scales.hamiltonian.nuclei)) and scales.hamiltonian.typed.is_constant:
        positions = centres.T.reshape(-1, frame.dimensions)
        distances = np.linalg.norm(positions[:, None] - nuclei, axis=2)
        strayed = distances.min(axis=1, keepdims=True) > 5 * widest
        centres = np.where(strayed, nuclei[distances.argmin(axis=1)], positions).reshape(-1, frame.size).T
    return replace(scales, centres=centres, widths=widths)
