"""Warnings that the walkers have not found the state that was asked for."""

import math
from collections.abc import Iterator

import numpy as np

from mbda.analysis.energy import ALARM, EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.dmc.cloud import MEASURED_WALKERS
from mbda.dmc.simulation import Simulation
from mbda.model.field import difference
from mbda.planning.plan import Plan
from mbda.problem import Problem
from mbda.symmetry.flips import generators_of
from mbda.symmetry.state import nodeless

HEAVIEST_TAIL = 0.4  # atoms and molecules with a fair trial function have about 0.2


def cloud_cautions(simulation: Simulation) -> Iterator[Caution]:
    """Warn if the cloud is unbound, outruns the trial function, or shows a symmetry to be false."""
    walk = simulation.population.walk
    escapes = walk.problem.survey.scales.allows_escape
    is_held = walk.built and walk.problem.survey.occupations  # by bound levels, however far apart
    if escapes and simulation.has_fallen_apart() and not is_held:
        yield Caution(
            "spreading",
            f"The cloud has fallen apart: its particles are {simulation.clouds[-1].size:.3g} apart, "
            "far beyond their reach, so the energy is that of fragments. Either nothing binds them, or the "
            "walkers have not found the bound state.",
            "Start them closer together."
            if walk.problem.settings.run.start
            else "If you know where that lies, give it as run.start.",
        )
    elif escapes and simulation.is_spreading():
        yield Caution(
            "spreading",
            "The cloud of walkers is still spreading. Either there is no bound state of this symmetry, and "
            "the energy is that of a threshold, or the run is far too short for a weakly bound one.",
        )
    # A trial function holds the cloud together even when nothing else does.
    # A small population's clouds are noisy, so it needs more of them, and their median must be beyond doubt.
    count = 7 * math.ceil(MEASURED_WALKERS / simulation.population.walkers)
    tails = [cloud.tail for cloud in simulation.clouds[-count:]]
    if walk.psi and escapes and np.quantile(tails, max(0.5 - len(tails) ** -0.5, 0.25)) > HEAVIEST_TAIL:
        yield Caution(
            "tail",
            "The wave function has not fallen off at the farthest points that the trial function lets "
            "walkers reach. Either there is no bound state, or that function decays too fast.",
            'Run with trial.psi = "none" to tell which.' if walk.built else "Widen it, or run without it.",
        )
    if simulation.series().columns["unguided"].any():
        yield Caution(
            "trial",
            "The trial function underflowed to zero where walkers went, so they were lost.",
            'Run with trial.psi = "none".' if walk.built else "Widen it.",
        )
    yield from _symmetry(simulation)


def _symmetry(simulation: Simulation) -> Iterator[Caution]:
    """Warn if walkers find V lacking a symmetry, in a place that the probe points missed."""
    problem, points = simulation.population.walk.problem, simulation.population.sample(512).points
    for flips in generators_of(problem.group.symmetries):
        moved = points * problem.frame.signs(flips)
        if (where := difference(problem.hamiltonian.exact, points, moved)) is not None:
            yield Caution(
                "symmetry",
                "The potential lacks a symmetry that it seemed to have, at "
                f"{problem.frame.describe(points[:, where])}. The energy is not that of this potential.",
                "Move the origin nearer to that feature.",
            )
            return


def bound_cautions(analysis: EnergyAnalysis, problem: Problem) -> Iterator[Caution]:
    """Warn if a nodeless state's energy lies above a Gaussian's.

    A step's energy is never above that of any function in the potential that it steps with.
    """
    if not nodeless(problem.symmetry.demands, problem.frame) or problem.line_average:
        return
    growth, bound = (
        analysis.estimators["growth"],
        problem.survey.scales.variational_energy(problem.action.potential),
    )
    if growth.mean - ALARM * growth.error > bound:
        yield Caution(
            "bound",
            f"The energy lies above {problem.settings.output.unit.show(bound, '.6g')}, which a simple "
            "Gaussian shows that the ground state cannot. The walkers are held in a higher well, or have not "
            "come down yet.",
            "Remove run.start, to begin in the lowest well found."
            if problem.settings.run.start
            else "Raise run.equilibration and run.walkers.",
        )


def class_cautions(analysis: EnergyAnalysis, plan: Plan) -> Iterator[Caution]:
    """Warn if another class may be lower, or if higher ones were still dying out."""
    if (count := len(plan.classes)) > 1:
        # A higher class loses share at the rate of its gap, and raises the energy by the share it loses.
        kept = analysis.kept
        shares = (kept["sectors"] / kept["amplitude"][:, None]).reshape(len(kept), count, -1).sum(axis=2)
        leading = np.abs(shares[[0, -1], analysis.leading_class(count)]) + 1e-300
        if abs(math.log(leading[1] / leading[0])) / (len(kept) * kept.leg_time) > analysis.best.error / 2:
            yield Caution(
                "class",
                "Higher classes were still dying out after equilibration, which raises the energy.",
                'Raise run.equilibration, or set method.classes = "lowest".',
            )
