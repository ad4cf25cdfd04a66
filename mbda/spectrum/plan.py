"""All that is settled before the levels are projected. It is stored, so that resuming repeats none of it."""

import math
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mbda.errors import InputError
from mbda.model.remarks import unvisited_holes
from mbda.parallel.control import Control
from mbda.planning.pilots import Pilots
from mbda.problem import Problem
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.search import Search
from mbda.spectrum.species import as_fraction
from mbda.vmc.failures import NoTrialFunction

SCATTERED = 8192  # points, among which a region is sought that no function enters


@dataclass(frozen=True)
class SpectrumPlan:
    """The outcome of a search. Its fields' names are those in the file."""

    choices: dict[str, Any]  # values for keys that the config left open
    first_step: float
    notes: list[str]
    challengers: list[dict[str, Any]]  # the lowest level of each species that is not projected
    unexplored: list[Any]  # each a place where levels were not sought, and an energy that they lie above
    decisions: list[dict[str, Any]]
    species: dict[str, Any]  # the `TrialLevels` of each, as stored

    def with_seed(self, seed: int | None) -> "SpectrumPlan":
        """Return the plan for another run with the same functions."""
        return replace(
            self, choices=self.choices | {"run.seed": secrets.randbits(32) if seed is None else seed}
        )

    def document(self) -> dict[str, Any]:
        """Return the fields to store as the plan. The functions are stored apart."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "species"}


def make_spectrum_plan(problem: SpectrumProblem, control: Control) -> SpectrumPlan:
    """Find the species that hold the lowest levels, and functions for those."""
    began, pilots, conserved = time.monotonic(), Pilots(problem.plain, control), problem.conserved
    try:
        search = Search(problem, pilots.seed, pilots.control)
        trials = search.trials()
    except NoTrialFunction as reason:
        raise problem.without_function(str(reason)) from None
    if not trials:
        raise InputError(
            "state: no state of these particles was found with that symmetry, which their exchange may "
            "forbid. Change the spin, angular momentum or parity, or leave it out."
        )

    sizes = (
        f"{conserved.describe(own.species)}: {own.wanted} of {len(own.levels.functions.basis)}"
        for own in trials
    )
    decision = {
        "what": "levels and their bases",
        "choice": "; ".join(sizes),
        "why": f"those may be the lowest, of the {len(search.subspaces)} species that were tried",
        "seconds": round(time.monotonic() - began, 2),
    }
    challengers = [
        {
            "name": conserved.describe(own.species),
            "energy": own.energies[0] + own.members[0].shift,
            "error": own.levels.errors[0],
            "doubt": 0.0,
        }
        for own in search.subspaces
        if own.levels and not own.wanted
    ]
    choices = {"run.seed": pilots.seed, "run.surface_seconds": pilots.problem.settings.run.surface_seconds}
    return SpectrumPlan(
        choices=choices,
        first_step=_first_step(pilots),
        notes=[*problem.notes, *unvisited_holes(problem.plain.hamiltonian, problem.settings)],
        challengers=challengers,
        unexplored=[
            *_open_ends(problem, search),
            *_unreached_wells(problem.plain, search),
            *_walled_off(problem.plain, search),
        ],
        decisions=[decision],
        species={str(index): own.stored() for index, own in enumerate(trials)},
    )


def _first_step(pilots: Pilots) -> float:
    """Return a step whose coarse walk still shows the trend. That lasts longest in a smooth potential."""
    step, problem = pilots.first_step(True), pilots.problem
    if problem.hamiltonian.coulomb_energy:
        return step / 2
    is_smooth = step == problem.survey.scales.natural_step and not problem.action.pair_terms
    return step * (2 if is_smooth and not problem.hamiltonian.coulomb_pairs else 1)


def _open_ends(problem: SpectrumProblem, search: Search) -> Iterator[tuple[str, float]]:
    for own in search.subspaces:
        if own.is_saturated:
            name = problem.conserved.describe(own.species)
            yield (
                f"beyond the first {own.wanted} with {name}",
                own.energies[-1] + own.members[-1].shift + own.margins[-1],
            )
    for spins in search.open_ends():
        whose = f" with S = {' and '.join(map(as_fraction, spins))}" if spins else ""
        yield f"at higher angular momenta{whose}", search.last_floor(spins)


def _unreached_wells(plain: Problem, search: Search) -> Iterator[tuple[str, float]]:
    """Yield each well that no function reaches. The search for wells owes nothing to the functions."""
    scales, potential = plain.survey.landscape.scales, plain.hamiltonian.exact
    if plain.hamiltonian.attractions or plain.settings.run.start:
        return
    for centre, widths in zip(scales.centres.T, scales.widths.T, strict=True):
        well = replace(scales, centres=centre[:, None], widths=widths[:, None])
        if not search.reaches(well.cloud(256, np.random.default_rng(51), 1.0)):
            # A Gaussian's zero-point energy may be too high, but hardly twice.
            floor = (well.variational_energy(potential) + float(potential(centre[:, None])[0])) / 2
            if math.isfinite(floor):
                yield f"in the well at {plain.frame.describe(centre)}", floor


def _walled_off(plain: Problem, search: Search) -> Iterator[tuple[str, float]]:
    """Yield the lowest place at which all functions vanish, though the potential is finite."""
    random = np.random.default_rng(54)
    cloud = plain.survey.landscape.scales.cloud(SCATTERED, random, np.geomspace(1, 30, SCATTERED))
    with np.errstate(all="ignore"):
        values = plain.hamiltonian.exact(cloud)
        is_cut_off = search.vanishes_at(cloud) & (values < search.cutoff)
    if is_cut_off.any() and plain.action.pair_terms and not plain.hamiltonian.attractions:
        lowest = np.flatnonzero(is_cut_off)[values[is_cut_off].argmin()]
        yield (
            f"behind the barrier that cuts off {plain.frame.describe(cloud[:, lowest])}",
            float(values[lowest]),
        )
