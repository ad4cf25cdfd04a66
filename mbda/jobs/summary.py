"""The summary of a run: its numbers, and every warning that goes with them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.engine.sampler import Sampler
from mbda.engine.study import Study
from mbda.errors import Caution
from mbda.jobs.plan import Plan
from mbda.measure.measurements import Measurements
from mbda.model.field import difference
from mbda.symmetry.group import generators_of

TOLERATED_TIME_STEP_ERROR = 3.0  # statistical errors; the estimate is rough, and usually high
COARSEST_STEP = 0.5  # in the system's shortest natural time
HEAVIEST_TAIL = 0.4  # atoms and molecules with a fair trial function have about 0.2
MOST_EMPTY_SECTORS = 64


def summarise(
    sampler: Sampler, measurements: Measurements, plan: Plan, ending: list[Caution]
) -> dict[str, Any]:
    population, series = sampler.population, sampler.series()
    study = population.problem.study
    negative_rates = round(series.columns["negative_rates"].sum() * population.walkers)
    summary: dict[str, Any] = study.description() | {
        "energy": math.nan,
        "error": math.nan,
        "estimators": {},
        "sectors": {},
        "mean_sign": math.nan,
        "sign_free": study.sign_free and not negative_rates,
        "negative_rates": negative_rates,
        "observables": measurements.observables(),
        "projection_time": measurements.forward.projection_time if measurements.forward else None,
        "trial_parameters": plan.trial_parameters,
        "equilibration": (sampler.legs - sampler.kept_legs) * sampler.leg_time,
        "duration": sampler.kept_legs * sampler.leg_time,
        "relaxation_time": sampler.relaxation_time,
        "walker_steps": population.walkers * population.rules.steps * sampler.legs,
        "seed": population.seed,
        "notes": list(plan.notes),
    }
    cautions = [*ending, *(Caution(*caution) for caution in plan.cautions)]
    if sampler.kept_legs < 2:
        cautions.append(
            Caution(
                "not_equilibrated",
                "The run has not got beyond equilibration, so its energy cannot be trusted. Give it more "
                "time (run.duration, run.max_seconds) and --resume.",
            )
        )
    leader = plan.classes[0]
    if sampler.legs > 2:
        analysis = sampler.analysis()
        shares, step_errors = analysis.shares(), _time_step_errors(sampler, analysis)
        by_class = np.reshape([share.mean for share in shares], (len(plan.classes), -1)).sum(axis=1)
        leader = plan.classes[int(np.argmax(by_class))]
        names = [study.sectors.name(label) for label in population.problem.sector_labels.tolist()]
        summary |= analysis.as_json() | {
            "sectors": _empty_sectors(study)
            | {name: share.mean for name, share in zip(names, shares, strict=True)},
            "sector_errors": {name: share.error for name, share in zip(names, shares, strict=True)},
            "time_step_error": step_errors[analysis.name],
        }
        if analysis.best.error <= 1e-12 * abs(analysis.best.mean):
            summary["notes"].append("The energy has no variance: the trial function is an exact eigenstate.")
        cautions += _physical_cautions(sampler, analysis, step_errors[analysis.name])
        if sampler.kept_legs >= 2:
            cautions += analysis.cautions(2 * step_errors["growth"])
            cautions += _class_cautions(sampler, analysis, plan, by_class)
    cautions += measurements.cautions()
    return summary | {
        "state": study.sectors.describe(leader) if study.sectors.walls else "nodeless ground state",
        "parity": study.sectors.parities(leader),
        "warnings": [caution.text for caution in cautions],
        "warning_kinds": [caution.kind for caution in cautions],
    }


def _empty_sectors(study: Study) -> dict[str, float]:
    """The sectors of all open classes, so that those which were ruled out show a share of 0."""
    few = len(study.open_classes) * study.sectors.count <= MOST_EMPTY_SECTORS
    return {
        study.sectors.name(label): 0.0
        for label in study.sectors.of_classes(study.open_classes).tolist()
        if few
    }


def _time_step_errors(sampler: Sampler, analysis: EnergyAnalysis) -> dict[str, float]:
    """A rough size for each estimator's time-step error. docs/errors.md explains the coefficients."""
    study = sampler.population.problem.study
    typed = float(np.median([survey.time_step_error for survey in sampler.surveys[-7:]]))
    coulomb, step = study.hamiltonian.coulomb_energy, study.time_step
    growth = typed + coulomb * (0.3 * coulomb * step if study.line_average else 0.012 * (coulomb * step) ** 2)
    fastest = max(float(study.scales.frequencies.max()), 0.7 * coulomb)
    distortion = 0.1 * (fastest * step) ** (1 if study.line_average else 2)
    if (study.frame.dimensions, study.settings.system.interaction) == (2, "coulomb"):
        meeting = (c for c in study.hamiltonian.contacts if c.coupling > 0 and not c.kept_apart)
        distortion += (
            0.25 * (step * min(max((c.mass * c.coupling**2 for c in meeting), default=0), fastest)) ** 1.6
        )
    return {"growth": growth, "projected": distortion * analysis.kept.local_energy_spread(analysis.walkers)}


def _physical_cautions(
    sampler: Sampler, analysis: EnergyAnalysis, time_step_error: float
) -> Iterator[Caution]:
    population, study, best = sampler.population, sampler.population.problem.study, analysis.best
    resolved = time_step_error > TOLERATED_TIME_STEP_ERROR * best.error + 1e-12 * abs(best.mean)
    coarse = study.time_step * study.scales.fastest > COARSEST_STEP
    if resolved or coarse:
        size = (
            f"about {time_step_error:.1g}, more than the error bar"
            if resolved
            else "more than can be estimated"
        )
        yield Caution(
            "time_step",
            f"The time step is too large for this accuracy: it shifts the energy by {size}. Lower "
            "run.time_step, or extrapolate with `mbda converge`.",
        )
    if sampler.is_spreading():
        yield Caution(
            "spreading",
            "The cloud of walkers is still spreading. Either there is no bound state of this symmetry, and "
            "the energy is that of a threshold, or the run is far too short for a weakly bound one.",
        )
    # A trial function holds the cloud together even when nothing else does.
    tail = float(np.median([survey.tail for survey in sampler.surveys[-7:]]))
    if population.problem.psi and tail > HEAVIEST_TAIL and study.scales.allows_escape():
        yield Caution(
            "tail",
            "The wave function has not fallen off at the farthest points that the trial function lets "
            "walkers reach. Either there is no bound state, or trial.psi decays too fast. Widen it, or run "
            "without it.",
        )
    if sampler.series().columns["unguided"].any():
        yield Caution(
            "trial", "trial.psi underflowed to zero where walkers went, so they were lost. Widen it."
        )

    # The symmetries were found at probe points. The walkers may have found a place that the probes missed.
    points, potential = population.sample(512).points, study.hamiltonian.exact
    for flips in generators_of(study.sectors.symmetries):
        if (where := difference(potential, points, points * study.frame.signs(flips))) is not None:
            yield Caution(
                "symmetry",
                "The potential lacks a symmetry that it seemed to have, at "
                f"{study.frame.describe(points[:, where])}. The energy is not that of this potential. Move "
                "the origin nearer to that feature.",
            )
            return


def _class_cautions(
    sampler: Sampler, analysis: EnergyAnalysis, plan: Plan, by_class: np.ndarray
) -> Iterator[Caution]:
    for name, advantage in plan.rivals:
        if advantage is None or advantage > analysis.best.error:
            yield Caution(
                "class",
                f"Another class could not be ruled out as the lowest: {name}. Set state.parity to each in "
                "turn, and compare the energies.",
            )
    if len(by_class) > 1:
        # A higher class loses share at the rate of its gap, and raises the energy by the share it loses.
        kept = analysis.kept
        shares = (
            (kept["sectors"] / kept["amplitude"][:, None]).reshape(len(kept), len(by_class), -1).sum(axis=2)
        )
        leading = np.abs(shares[[0, -1], np.argmax(by_class)]) + 1e-300
        if abs(math.log(leading[1] / leading[0])) / (len(kept) * kept.leg_time) > analysis.best.error / 2:
            yield Caution(
                "class",
                "Higher classes were still dying out after equilibration, which raises the energy. Raise "
                'run.equilibration, or set method.classes = "lowest".',
            )
