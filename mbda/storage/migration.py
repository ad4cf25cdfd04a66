"""Bringing a stored run up to the present format, in order to resume it. Reading needs none of this."""

from dataclasses import replace

import numpy as np

from mbda.storage.hdf5 import Record


def upgraded(record: Record) -> Record:
    return _from_format_1(record) if record.format_version == 1 else record


def _from_format_1(record: Record) -> Record:
    """It stored warnings, had a guessed time-step error for each looseness, and moved and scaled nothing."""
    dimensions = record.config["system"]["dimensions"]
    plan = {key: value for key, value in record.plan.items() if key != "cautions"}
    placement = {"origin": [0.0] * dimensions, "axes": np.eye(dimensions).tolist()}
    surveys = record.checkpoint["surveys"].copy()
    surveys[:, 3] = 1.0  # as loose as any bound state
    return replace(
        record,
        plan=plan | {"rung": None, "placement": placement, "plain": True},
        checkpoint=record.checkpoint | {"surveys": surveys},
        format_version=2,
    )
