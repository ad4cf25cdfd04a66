"""The one-body problem of each group of particles, where a grid can solve it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mbda.action.pair_action import RoughTerm
from mbda.arrays import Array
from mbda.blas import one_blas_thread
from mbda.model.one_body import OneBody, anchor_of, has_interaction
from mbda.survey.fillings import groups_of
from mbda.survey.grid_levels import GridSpectrum
from mbda.survey.landscape import Landscape
from mbda.survey.levels import Needs, Pinned, Spectrum
from mbda.survey.radial_levels import RadialSpectrum, centred
from mbda.survey.wells import Floors, find_floors, in_own_axes, is_parabola

SQUEEZED, WIDER = 1e-6, 8.0  # the share of a level at the rim, for which the box grows so many times


class OneBodyProblems:
    """The potentials of the groups, as `bodies`. Those that are alike in all but name share their work."""

    def __init__(self, landscape: Landscape, bodies: Sequence[OneBody], anchor: int | None) -> None:
        self._scales, self.bodies, self.anchor = landscape.scales, bodies, anchor
        hamiltonian = landscape.scales.hamiltonian
        self._rough, self._unit = [_rough_in(body, landscape) for body in bodies], hamiltonian.region.unit
        self.are_rough, self.interacts = any(self._rough), has_interaction(hamiltonian)

        normals = np.random.default_rng(33).normal(size=(hamiltonian.frame.dimensions, 16))
        probes = self._unit * normals * np.geomspace(0.1, 30, 16)
        kinds = [(*body.masses, *(f"{value:.9e}" for value in body(probes))) for body in bodies]
        self._firsts = [kinds.index(kind) for kind in kinds]
        moving = {i for i in self._firsts if anchor not in groups_of(hamiltonian.frame)[i].particles}
        self._floors = {i: find_floors(bodies[i], self._unit) for i in sorted(moving)}
        minima = [floors.points.shape[1] for floors in self._floors.values()]
        self.fewest_minima, self.most_minima = min(minima), max(minima)

    def spectra(self, counts: Sequence[int]) -> list[Spectrum]:
        """Return each group's spectrum, with a few more levels than its entry in `counts` if it has them."""
        found: dict[int, Spectrum] = {}
        for i in dict.fromkeys(self._firsts):
            body, size = self.bodies[i], self._scales.hamiltonian.frame.size
            if i not in self._floors:
                found[i] = Pinned(body, self._scales.widths[body.places, :1])
                continue
            filled = max(count for count, first in zip(counts, self._firsts, strict=True) if first == i)
            needs = Needs(filled, self.interacts, _breaks(body, self._rough[i], size))
            with one_blas_thread():
                found[i] = _spectrum(body, self._floors[i], needs, self._unit)
        return [found[i] for i in self._firsts]


def one_body_problems(landscape: Landscape) -> OneBodyProblems | None:
    """Return the problems, unless they are all parabolas or no grid can serve.

    Fixed charges have orbitals of their own, and a batched surface is too costly for a grid. A free system
    needs a particle from which to measure the others.
    """
    scales, hamiltonian = landscape.scales, landscape.scales.hamiltonian
    frame = hamiltonian.frame
    attracted = any(
        len(pair.separation[0]) == 1 or pair.separation[0][1][0] > frame.size
        for pair in hamiltonian.attractions
    )
    is_loose = len(scales.free_axes) == frame.dimensions and not hamiltonian.attractions
    anchor = anchor_of(hamiltonian) if is_loose else None
    if attracted or hamiltonian.surface or landscape.minima.hole or landscape.minima.pole:
        return None
    if scales.free_axes and anchor is None:
        return None
    bodies = [OneBody(hamiltonian, g.particles[0], scales.centres[:, 0], anchor) for g in groups_of(frame)]
    has_poles = any(term.bare.poles() for body in bodies for term in _rough_in(body, landscape))
    if has_poles or all(is_parabola(body, hamiltonian.region.unit) for body in bodies):
        return None
    problems = OneBodyProblems(landscape, bodies, anchor)
    return problems if problems.fewest_minima else None


def _rough_in(body: OneBody, landscape: Landscape) -> list[RoughTerm]:
    return [term for term in landscape.rough if set(term.members) & set(body.coordinates)]


def _spectrum(potential: OneBody, floors: Floors, needs: Needs, unit: float) -> Spectrum:
    """Return the levels by the best method that suits, in a larger box if a weakly bound one needs that."""
    about_centre = centred(potential, floors)
    solve = (
        partial(RadialSpectrum, *about_centre)
        if about_centre
        else partial(GridSpectrum, *in_own_axes(potential, floors, unit))
    )
    spectrum: Spectrum = solve(needs)
    filled = spectrum.levels[: needs.filled]
    if len(filled) < needs.filled or max(map(spectrum.share_at_rim, filled)) > SQUEEZED:
        return max(
            solve(needs._replace(reach=WIDER)), spectrum, key=lambda own: len(own.levels[: needs.filled])
        )
    return spectrum


def _breaks(body: OneBody, rough: Sequence[RoughTerm], size: int) -> Array:
    """Return the landmarks of a particle's rough terms: its positions on a line, or radii about a centre."""
    found = [np.zeros(0)]
    for term in filter(_is_sharp, rough):
        marks = np.append(term.two_body.profile.landmarks, 0.0)
        if term.members[0].radial:
            found.append(marks)
            continue
        for rows, offsets in (own.matrix(size) for own in term.members if own in body.coordinates):
            sides = (1, -1) if term.two_body.profile.folded else (1,)
            found += [(side * marks - offsets[0]) / (rows[0][body.places].sum() or 1.0) for side in sides]
    return np.concatenate(found)


def _is_sharp(term: RoughTerm) -> bool:
    """Return whether a term has a jump, a kink or a barrier. A grid resolves any smooth well."""
    profile, places = term.two_body.profile, np.array(term.places)
    near = np.abs(profile.landmarks[:, None] - places).min(axis=1) <= np.ptp(places) / 4
    marks, nudges = profile.landmarks[near], 10 * profile.finest[near]
    wide, close = (
        profile(marks + own) + profile(marks - own) - 2 * profile(marks) for own in (nudges, nudges / 8)
    )
    return not (near.any() and (np.abs(close) < wide / 25).all())
