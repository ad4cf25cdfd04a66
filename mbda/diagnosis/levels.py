"""The warnings of a run for several levels. Each names the levels that it touches, and the others stand."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mbda.diagnosis.caution import Caution
from mbda.diagnosis.inputs import barrier_cautions, hole_caution, table_cautions
from mbda.diagnosis.setup import setup_cautions
from mbda.estimators.tables import TableVariants
from mbda.model.surface import deeper
from mbda.spectrum.ranking import Level
from mbda.spectrum.simulation import SpectrumSimulation, has_enough


class LevelCaution(NamedTuple):
    """A warning, and the places in the list of the levels that it touches."""

    caution: Caution
    places: Sequence[int]


def level_cautions(simulation: SpectrumSimulation, levels: Sequence[Level]) -> Iterator[LevelCaution]:
    """Yield every warning that applies to the listed `levels`, the gravest first."""
    problem, everyone = simulation.problem, range(len(levels))
    settings, surface = problem.settings, problem.plain.hamiltonian.surface
    if surface and (hole := deeper(*(run.hole for run in simulation.runs))):
        yield LevelCaution(hole_caution(hole, surface.floor, settings), everyone)
    for n, level in enumerate(levels):
        for caution in barrier_cautions(problem.plain, level.error, level.energy - levels[0].energy):
            yield LevelCaution(caution._replace(finding=f"{_named([n])}: {caution.finding}"), [n])
    for caution in setup_cautions(problem.plain.at_step(levels[0].run.schedule.time_step)):
        yield LevelCaution(caution, everyone)
    yield from _missing(simulation, levels)

    if loose := [n for n in everyone if not levels[n].is_bound]:
        finding = (
            f"{_named(loose)}: no bound state was found. The function spreads as far as it can, so the "
            "energy is only an upper bound on that at which the system comes apart."
        )
        yield LevelCaution(Caution("unbound", finding, "Lower state.levels."), loose)
    bound = [n for n in everyone if n not in loose]
    if young := [n for n in bound if not has_enough(levels[n].run)]:
        finding = f"{_named(young)}: there were too few projections to judge the error."
        yield LevelCaution(Caution("too_short", finding, "Raise the run's limits, and --resume."), young)
    bound = [n for n in bound if n not in young]
    if high := [n for n in bound if levels[n].estimate.bias > levels[n].error]:
        size = settings.output.unit.show(max(levels[n].estimate.bias for n in high), ".1g")
        finding = (
            f"{_named(high)}: the energy had not been seen to level off when noise ended the projections. It "
            f"is an upper bound, and may be too high by {size}."
        )
        yield LevelCaution(Caution("upper_bound", finding, "A longer run projects further."), high)
    if coarse := [n for n in bound if levels[n].step_bias > levels[n].error]:
        size = settings.output.unit.show(max(levels[n].step_bias for n in coarse), ".1g")
        finding = f"{_named(coarse)}: the time step may shift the energy by {size}, more than its error."
        yield LevelCaution(
            Caution("time_step", finding, "Set a shorter run.time_step, or use `mbda converge`."), coarse
        )
    yield from _tables(simulation, levels)


def _missing(simulation: SpectrumSimulation, levels: Sequence[Level]) -> Iterator[LevelCaution]:
    floors = {where: -math.inf if floor is None else floor for where, floor in simulation.plan.unexplored}
    if places := [where for where, floor in floors.items() if floor < levels[-1].energy]:
        above = [n for n, level in enumerate(levels) if level.energy > min(floors.values())]
        finding = (
            f"{_named(above)}: lower levels may be missing, since none was sought {', or '.join(places)}."
        )
        remedy = (
            "Run each symmetry, well or region by itself: with [state], run.start, or a wall() on the rest."
        )
        hurried = "A larger run.max_seconds lets the search go on. " * bool(simulation.limits.max_seconds)
        yield LevelCaution(Caution("missing_level", finding, hurried + remedy), above)
    if len(levels) < simulation.problem.count and all(level.is_bound for level in levels):
        finding = f"Only {len(levels)} of the {simulation.problem.count} levels were found."
        yield LevelCaution(Caution("missing_level", finding, "Lower state.levels, if no more are bound."), ())


def _tables(simulation: SpectrumSimulation, levels: Sequence[Level]) -> Iterator[LevelCaution]:
    for n, level in enumerate(levels):
        run = level.run
        if not (tables := TableVariants(run.projector.problem)):
            return
        points = np.hstack(list(run.chains[:, :, :128]))
        weights = run.trial.levels.functions(points)[0, level.place] ** 2 / np.exp(
            run.sampler.log_density(points)
        )
        sums = tables.sums_at(run.projector.problem.frame.from_cartesian @ points, weights)
        for caution in table_cautions(tables.shifts(sums), simulation.problem.settings, level.error):
            yield LevelCaution(caution._replace(finding=f"{_named([n])}: {caution.finding}"), [n])


def _named(places: Sequence[int]) -> str:
    if len(places) > 2 and places[-1] - places[0] == len(places) - 1:
        return f"Levels {places[0] + 1} to {places[-1] + 1}"
    return f"Level{'s' * (len(places) > 1)} {', '.join(str(n + 1) for n in places)}"
