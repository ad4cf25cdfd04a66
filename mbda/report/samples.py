"""Weighted geometries from |psi|^2, and the files in which other programs take them."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.isotopes import find_isotope
from mbda.config.units import named
from mbda.errors import InputError
from mbda.model.frame import coordinate_names
from mbda.storage.hdf5 import Record

SUFFIXES = (".xyz", ".csv", ".npz")


class Samples(NamedTuple):
    """Geometries, whose weighted mean of any function is its average over the state."""

    positions: Array  # (samples, particles, dimensions), in bohr
    weights: Array  # (samples,), which add up to 1. Among fermions a few are negative.


def samples_of(record: Record) -> Samples | None:
    return Samples(**record.series["samples"]) if "samples" in record.series else None


def export(record: Record, path: Path) -> None:
    """Write a record's samples in the format that the path's suffix names."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise InputError(f"-o: cannot tell the format of {path}. End its name with {', '.join(SUFFIXES)}.")
    if (samples := samples_of(record)) is None:
        raise InputError(
            "output.samples: this file has no geometries. Set it, as in samples = 10000, and run for longer."
        )
    try:
        with path.open("wb") as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            if suffix == ".npz":
                np.savez(file, positions=samples.positions, weights=samples.weights)
            elif suffix == ".csv":
                rows = np.column_stack([samples.weights, samples.positions.reshape(len(samples.weights), -1)])
                csv.writer(text).writerows(
                    [["weight", *coordinate_names(samples.positions.shape[1:])], *rows.tolist()]
                )
            else:
                text.writelines(_frames(samples, record))
    except OSError as error:
        raise InputError(f"-o: cannot write {path}: {error.strerror}.") from None


def _frames(samples: Samples, record: Record) -> Iterator[str]:
    """Yield extended XYZ, in angstrom. A particle that is named after no element is an X."""
    names = [
        group.get("name", "") for group in record.config["system"]["particles"] for _ in range(group["count"])
    ]
    isotopes = (find_isotope(name) if re.fullmatch(r"\d*[A-Z][a-z]?", name) else None for name in names)
    symbols = [own.element if own else "X" for own in isotopes]
    places = (
        np.pad(samples.positions, ((0, 0), (0, 0), (0, 3 - samples.positions.shape[2])))
        / named("angstrom").size
    )
    for weight, geometry in zip(samples.weights.tolist(), places.tolist(), strict=True):
        yield f'{len(symbols)}\nProperties=species:S:1:pos:R:3 weight={weight:.12e} pbc="F F F"\n'
        yield from (
            f"{symbol} {x:.10g} {y:.10g} {z:.10g}\n"
            for symbol, (x, y, z) in zip(symbols, geometry, strict=True)
        )
