"""What a run for several levels reports. It has every key that a run for one state has."""

import math
from typing import Any

import numpy as np

from mbda.diagnosis.levels import LevelCaution, level_cautions
from mbda.diagnosis.properties import density_cautions, property_cautions
from mbda.jobs.description import description, with_units
from mbda.jobs.ending import Ending
from mbda.jobs.summary import missed_target
from mbda.spectrum.densities import geometries
from mbda.spectrum.properties import properties_of, property_entries
from mbda.spectrum.ranking import Level
from mbda.spectrum.schedule import AGES, BINS
from mbda.spectrum.simulation import SpectrumSimulation


def summarise_spectrum(simulation: SpectrumSimulation, ending: Ending, seconds: float) -> dict[str, Any]:
    plan, count, everything = simulation.plan, simulation.problem.count, simulation.levels
    levels, target = everything[:count], simulation.has_target
    cautions = [LevelCaution(own, range(len(levels))) for own in ending.cautions]
    cautions += level_cautions(simulation, levels)
    entries = [
        level.as_json(levels[0]) | {"warning_kinds": [own.kind for own, places in cautions if n in places]}
        for n, level in enumerate(levels)
    ]
    for n, (level, entry) in enumerate(zip(levels, entries, strict=True), 1):
        each = [
            list(property_cautions(own, f" of level {n}" * (count > 1), everything))
            for own in properties_of(level, simulation.problem)
        ]
        cautions += [LevelCaution(caution, ()) for own in each for caution in own]
        kinds = [[caution.kind for caution in own] for own in each] or [[]] * len(simulation.problem.targets)
        entry |= with_units(property_entries(level, simulation.problem, kinds), simulation.problem.settings)
    cautions += [LevelCaution(own, ()) for own in density_cautions(simulation.problem, levels)]
    every = [own for level in levels for own in properties_of(level, simulation.problem)]
    share, notes = simulation.share_done(), [*plan.notes, *_close_calls(everything, count)]
    if target and 0 < share < 1:
        notes.append(missed_target(seconds, share))
    beaten = {
        own.run.name: own
        for own in reversed(everything[count:])
        if own.run not in (kept.run for kept in levels)
    }
    summary = {
        "kind": "run",
        "status": ending.status,
        "stop_reason": ending.reason,
        **_of_the_lowest(levels[0]),
        **{key: entries[0][key] for key in ("observables", "derivatives", "forces")},
        "levels": entries,
        "species": [run.name for run in simulation.runs],
        "walker_steps": sum(run.walker_steps for run in simulation.runs),
        "seed": plan.choices["run.seed"],
        "challengers": [
            *(
                {"name": name, "energy": own.energy, "error": own.error, "doubt": 0.0}
                for name, own in beaten.items()
            ),
            *plan.challengers,
        ],
        "decisions": [*plan.decisions, *_schedules(simulation)],
        "target_reached": share >= 1 and not any(own.target and own.error > own.target for own in every)
        if target
        else None,
        "notes": notes,
        "warnings": [own.caution.text for own in cautions],
        "warning_kinds": [own.caution.kind for own in cautions],
    }
    is_void = ending.status == "failed" or not summary["walker_steps"]
    return summary | ({"energy": None, "error": None, "estimators": {}, "levels": []} if is_void else {})


def stored_trees(simulation: SpectrumSimulation) -> dict[str, Any]:
    """Return the trees "series" and "histograms" of the file."""
    count = simulation.problem.count
    levels = simulation.levels[:count]
    curves = [own.estimate.curve + np.array([0, own.member.shift, 0]) for own in levels]
    signs = levels[0].run.signs()
    sign = np.interp(curves[0][:, 0], *signs) if len(signs[0]) else np.full(len(curves[0]), np.nan)
    series: dict[str, Any] = {
        "time": curves[0][:, 0],
        "energy": curves[0][:, 1],
        "levels": {str(n): curve for n, curve in enumerate(curves, 1)},
        "mean_sign": sign,
        "projection": np.column_stack([curves[0], sign]),
        "sector_shares": np.ones((len(curves[0]), 1)),
        "sector_names": ("all",),
        "reblocking": np.zeros((0, 3)),
    }
    if (kept := levels[0].run.kept).points.size:
        weights = kept.squared[0] / kept.squared[0].sum()
        series["samples"] = {"positions": geometries(kept.points, simulation.problem), "weights": weights}
    histograms = {
        own.histogram.name + f" level {n}" * (count > 1): tree
        for n, level in enumerate(levels, 1)
        for own in level.run.densities
        if (tree := own.tree(level.place))
    }
    return {"series": series, "histograms": histograms}


def _of_the_lowest(level: Level) -> dict[str, Any]:
    run, estimate, schedule = level.run, level.estimate, level.run.schedule
    gaps = np.diff(run.trial.levels.energies[level.place :])
    growth, (times, signs) = run.growth(level.place), run.signs()
    trial, left_out = run.trial.levels, AGES[estimate.first_age] * schedule.leg_time
    return {
        **description(run.projector.problem, run.projector.images),
        "walkers": run.projector.problem.settings.run.walkers or run.walkers,
        "energy": level.energy,
        "error": level.error,
        "error_uncertainty": level.error / math.sqrt(2 * BINS),
        "estimator": "projected",
        "estimators": {
            "growth": growth | {"mean": growth["mean"] + level.member.shift},
            "projected": {"mean": level.energy, "error": estimate.error},
        },
        "time_step_error": level.step_bias,
        "variational_energy": {
            "mean": trial.energies[level.place] + level.member.shift,
            "error": trial.errors[level.place],
        },
        "restarts": {
            "count": len(run.chains) * run.pooled_rounds,
            "length": AGES[schedule.last] * schedule.leg_time,
            "left_out": left_out,
            "bias": estimate.bias,
        },
        "state": level.name,
        "parity": level.member.labels.get("parity", {}),
        "trial": "auto",
        "duration": run.duration,
        "equilibration": left_out,
        "projection_time": AGES[schedule.forward if run.projector.descends else schedule.last]
        * schedule.leg_time
        / 2,
        "sectors": {"all": 1.0},
        "sector_errors": {"all": 0.0},
        "sign_free": False,
        "negative_rates": 0,
        "population_bias": {"correction": 0.0, "remaining": 0.0, "remaining_error": 0.0},
        "mean_sign": signs[-1] if len(signs) else None,
        "sign_decay_rate": abs(math.log(max(signs[-1], 1e-9))) / times[-1] if len(signs) else None,
        "relaxation_time": 1 / gaps[0] if gaps.size and gaps[0] else None,
        **dict.fromkeys(("trial_parameters", "block_time")),
    }


def _close_calls(levels: list[Level], count: int) -> list[str]:
    """Note a level of another species that may as well be the last of those listed."""
    last = levels[:count][-1]
    close = (
        own.run.name
        for own in levels[count:]
        if own.run is not last.run and own.energy - last.energy < 2 * math.hypot(own.error, last.error)
    )
    return [
        f"Within its error, a level with {name} is as low as the last that is listed."
        for name in dict.fromkeys(close)
    ]


def _schedules(simulation: SpectrumSimulation) -> list[dict[str, Any]]:
    return [
        {
            "what": f"projections for {run.name}",
            "choice": f"{run.walkers} walkers with {run.projector.images.count} images, for a time of "
            f"{AGES[run.schedule.last] * run.schedule.leg_time:.3g} in steps of {run.schedule.time_step:.3g}",
            "why": f"no bias called for more. {run.rounds - run.pooled_rounds} rounds went on other ways",
            "seconds": 0.0,
        }
        for run in simulation.runs
    ]
