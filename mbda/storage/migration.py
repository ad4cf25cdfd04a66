"""Bringing a stored run up to the present format, in order to resume it. Reading needs none of this."""

from dataclasses import asdict, replace

import numpy as np

from mbda.config.reader import default_psi
from mbda.config.settings import Method, Trial
from mbda.storage.hdf5 import Record


def upgraded(record: Record) -> Record:
    """Return `record` in the present format."""
    record = _from_format_1(record) if record.format_version == 1 else record
    return _from_format_2(record) if record.format_version == 2 else record


def _from_format_2(record: Record) -> Record:
    """Convert a record of format 2, whose only challengers were the classes that could not be ruled out."""
    plan = {key: value for key, value in record.plan.items() if key != "rivals"}
    challengers = [[name, None, None, doubt, False, True] for name, doubt in record.plan["rivals"]]
    return replace(record, plan=plan | {"challengers": challengers, "decisions": []}, format_version=3)


def _from_format_1(record: Record) -> Record:
    """Convert a record of format 1 to format 2.

    Format 1 stored warnings, had a guessed time-step error in the place of each looseness, and had no
    placement or pair actions. With no [trial] it had no trial function, though that config now asks for one.
    """
    dimensions = record.config["system"]["dimensions"]
    plan = {key: value for key, value in record.plan.items() if key != "cautions"}
    placement = {"origin": [0.0] * dimensions, "axes": np.eye(dimensions).tolist()}
    clouds = record.checkpoint["surveys"].copy()
    clouds[:, 3] = 1.0  # as loose as any bound state
    choices, config, given = (
        {"run.walkers": record.config["run"]["walkers"]},
        record.config,
        record.given_config,
    )
    if "trial" not in config:
        choices["trial.psi"] = "none"
        config = config | {"trial": asdict(Trial("none"))}
        given = given | {"trial": asdict(Trial(default_psi(Method(**given["method"]))))}
    checkpoint = record.checkpoint | {"surveys": clouds}
    if forward := checkpoint.get("forward"):
        ends = forward["first_leg"] + 2 * forward["half_cycle"] * np.arange(1, len(forward["cycles"]))
        checkpoint["forward"] = forward | {"ends": ends}
    return replace(
        record,
        config=config,
        given_config=given,
        plan=plan
        | {"choices": plan["choices"] | choices, "rung": None, "placement": placement, "plain": True},
        checkpoint=checkpoint,
        format_version=2,
    )
