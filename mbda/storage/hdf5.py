"""The format of the output file. docs/output.md describes every name in it."""

import json
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError, RunError
from mbda.storage.files import is_claimed, replacing

FORMAT_VERSION = 3

_DOCUMENTS = ("summary", "config", "given_config", "plan", "versions")
_TREES = ("series", "histograms", "checkpoint", "trial")


@dataclass
class Record:
    """All that a file holds but its walkers. Documents are stored as JSON; trees as groups of arrays."""

    summary: dict[str, Any]
    config: dict[str, Any]
    given_config: dict[str, Any]
    versions: dict[str, str]
    plan: dict[str, Any] = field(default_factory=dict)
    series: dict[str, Any] = field(default_factory=dict)
    histograms: dict[str, Any] = field(default_factory=dict)
    checkpoint: dict[str, Any] = field(default_factory=dict)
    trial: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION


def strict(value: Any) -> Any:
    """Return `value` in plain JSON types, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(path: Path, record: Record, walkers: Iterable[Mapping[str, Array]] = ()) -> None:
    """Replace `path`. `walkers` arrive in slabs, so that no whole copy of them is ever made."""
    try:
        with replacing(path) as stream, h5py.File(stream, "w") as file:
            _fill(file, record, walkers)
    except OSError as error:
        deque(walkers, maxlen=0)  # other ranks may be waiting to hand theirs over
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. The last good state, if there was one, is "
            "still in that file. Make room and --resume."
        ) from None


def _fill(file: h5py.File, record: Record, walkers: Iterable[Mapping[str, Array]]) -> None:
    file.attrs.update(format="mbda", format_version=FORMAT_VERSION)
    for name in ("title", "status", "seed", "energy", "error"):
        if record.summary.get(name) is not None:
            file.attrs[name] = record.summary[name]
    for name in _DOCUMENTS:
        file[name] = json.dumps(strict(getattr(record, name)), indent=1)
    for name in _TREES:
        _write_tree(file.create_group(name, track_order=True), getattr(record, name))

    start, group = 0, file.create_group("walkers")
    for slab in walkers:
        for name, values in slab.items():
            if name not in group:
                group.create_dataset(name, (record.summary["walkers"], *values.shape[1:]), values.dtype)
            group[name][start : start + len(values)] = values
        start += len(values)


def _write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_tree(group.create_group(name), value)
        elif value is not None:
            group[name] = np.array(value, dtype=h5py.string_dtype()) if isinstance(value, tuple) else value


def _read_tree(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _read_tree(child) for name, child in node.items()}
    return tuple(node.asstr()[()]) if h5py.check_string_dtype(node.dtype) else node[()]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the .h5 file that `mbda run` wrote.")
    try:
        # A file never changes once it has its name, so it is safe to read during a run, and without a lock.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if str(file.attrs.get("format")) != "mbda":
                raise InputError(f"{path} is an HDF5 file, but mbda did not write it.")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this mbda reads {FORMAT_VERSION}. Upgrade it."
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is not an mbda result, or is damaged ({error}).") from None


def read(path: Path) -> Record:
    """Read all but the walkers. A run that is marked as running, but has no job, reads as killed."""
    was_live = is_claimed(path)
    with _opened(path) as file:
        documents = {name: json.loads(file[name][()]) for name in _DOCUMENTS}
        version = int(file.attrs["format_version"])
        trees = {name: _read_tree(file[name]) for name in _TREES if version > 1 or name != "trial"}
        record = Record(**documents, **trees, format_version=version)
    if record.summary["status"] == "running" and not (was_live or is_claimed(path)):
        record.summary["status"] = "killed"
    return record


def read_walkers(path: Path, start: int, stop: int) -> dict[str, Array]:
    """Return each stored part of the walkers from number `start` up to `stop`."""
    with _opened(path) as file:
        return {name: values[start:stop] for name, values in file["walkers"].items()}
