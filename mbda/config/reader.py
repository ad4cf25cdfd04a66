"""Validation of a config's tables, section by section."""

import math
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from mbda.config.functions import definitions_of, read_functions
from mbda.config.isotopes import find_isotope
from mbda.config.settings import (
    Histogram,
    Method,
    Output,
    Propagate,
    Run,
    Settings,
    State,
    System,
    Trial,
    keys_of,
)
from mbda.config.source import overridden, read_tables
from mbda.config.state import read_state
from mbda.config.system import read_system, with_formulas
from mbda.config.units import BARE
from mbda.config.values import Entry, Vocabulary
from mbda.config.xyz import Atom, read_xyz
from mbda.errors import InputError, suggestion
from mbda.formula.parser import NAME

Config: TypeAlias = str | PathLike[str] | Mapping[str, Any]

MAX_WALKERS = 2_000_000_000
MAX_HISTOGRAMS = 20
MAX_OBSERVABLES = 100
MAX_BINS = 4_000_000
DEFAULT_BINS = {1: 100, 2: 64, 3: 32}


_SECTIONS = {"system": System, "state": State, "method": Method, "trial": Trial, "run": Run, "output": Output}
_HOMES = {key: name for name, section in _SECTIONS.items() for key in keys_of(section)}


def read_settings(config: Config, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Read settings from a TOML file, or from the same tables as a dict."""
    if not isinstance(config, str | PathLike | Mapping):
        raise InputError(f"config: must be the path of a TOML file or a dict, not {type(config).__name__}.")
    tables = original = config if isinstance(config, Mapping) else read_tables(Path(config))
    for key, value in (overrides or {}).items():
        tables = overridden(tables, key, value)
    settings = _settings(tables, Path() if isinstance(config, Mapping) else Path(config).parent)

    # A mistyped --set parameters.NAME would otherwise change nothing, silently.
    declared = Entry(original, "", {})["parameters"]
    for key in overrides or {}:
        name = key.removeprefix("parameters.")
        if name in settings.parameters and name not in declared.names():
            formulas = {section: value for section, value in tables.items() if section != "parameters"}
            if name not in re.findall(NAME, repr(formulas)):
                hint = (
                    suggestion(name, declared.names()) if declared.names() else "There are no [parameters]."
                )
                raise InputError(f"{key}: no formula uses this parameter. {hint}")
    return settings


def _settings(tables: Mapping[str, Any], folder: Path) -> Settings:
    parameters: dict[str, float] = {}
    root = Entry(tables, "", parameters, folder).table(keys_of(Settings), _HOMES)
    for name, section in _SECTIONS.items():
        root[name].table(keys_of(section), _HOMES)
    if root["system"].absent:
        root["system"].fail("is missing. Every config needs a [system]; `mbda init` lists examples.")
    for name in root["parameters"].names():
        parameters[name] = root["parameters"][name].number(None)

    system, atoms = read_system(root["system"])
    variables = system.variables()
    for name in parameters:
        root["parameters"][name].symbol(name, variables)
    functions = read_functions(root["functions"], {*variables, *parameters})
    constants = Vocabulary(parameters, definitions_of(functions, parameters))
    system, names = with_formulas(system, atoms, root["system"], constants), constants.plus(variables)
    observables, method = root["observables"], _method(root["method"])
    return Settings(
        title=root["title"].otherwise("").label(),
        system=system,
        parameters=parameters,
        functions=functions,
        state=read_state(root["state"], system),
        method=method,
        trial=_trial(root["trial"], method, names),
        run=_run(root["run"], system, atoms, observables.names(MAX_OBSERVABLES)),
        observables={
            _name(observables[name], name): observables[name].formula(names)
            for name in observables.names(MAX_OBSERVABLES)
        },
        output=_output(root["output"], names),
        propagate=None if root["propagate"].absent else _propagate(root["propagate"], system),
    )


def _name(entry: Entry, name: str) -> str:
    if not re.fullmatch(r"[^/.]{1,64}", name) or not name.isprintable() or not name.strip():
        entry.fail("a name must have 1 to 64 printable characters, without '/' or '.'.")
    return name


def _method(table: Entry) -> Method:
    return Method(
        mirrors=table["mirrors"].choice("auto", "none", "exchange", "full"),
        scheme=table["scheme"].choice("auto", "switching", "averaged"),
        action=table["action"].choice("auto", "trotter", "semiclassical"),
        classes=table["classes"].choice("lowest", "all"),
    )


def default_psi(method: Method) -> str:
    """Return the default trial.psi: "none" if the config picks one of the paper's schemes or actions."""
    papers = method.scheme == "switching" or method.classes == "all" or method.action != "auto"
    return "none" if papers else "auto"


def _trial(table: Entry, method: Method, names: Vocabulary) -> Trial:
    own = table["parameters"]
    if not table.names():
        return Trial(default_psi(method) if table.absent else "none")
    if (word := table["psi"].otherwise(default_psi(method)).text().strip().lower()) in ("auto", "none"):
        # With a typed function in the file, --set trial.psi=auto leaves its parameters idle.
        if table["psi"].absent and (own.names(100) or table["optimize"].flag()):
            table["psi"].expected("the formula that these parameters are in, or remove [trial]")
        return Trial(word)
    parameters = {
        own[name].symbol(name, {*names.names, *names.functions}): own[name].number(None)
        for name in own.names(100)
    }
    if table["optimize"].flag() and not parameters:
        table["optimize"].fail("there is nothing to optimise. Name the free constants in trial.parameters.")
    return Trial(table["psi"].formula(names.plus(parameters)), parameters, table["optimize"].flag())


def _run(table: Entry, system: System, atoms: list[Atom], observables: list[str]) -> Run:
    walkers, errors = table["walkers"], table["observable_errors"]
    for name in errors.names(MAX_OBSERVABLES):
        if name not in observables:
            hint = suggestion(name, observables) if observables else "Define it under [observables]."
            errors[name].fail(f"there is no such observable. {hint}")
    equilibration, steps, seed = table["equilibration"], table["steps_per_leg"], table["seed"]
    start = table["start"].otherwise([atom.position for atom in atoms] or None)
    if not equilibration.automatic and equilibration.number() < 0:
        equilibration.expected('an imaginary time of 0 or more, or "auto"')
    return Run(
        walkers=None if walkers.automatic else walkers.integer(2, MAX_WALKERS),
        time_step=table["time_step"].optional(),
        steps_per_leg=None if steps.automatic else steps.integer(1, 10_000),
        equilibration=None if equilibration.automatic else equilibration.number(),
        duration=table["duration"].optional(),
        target_error=table["target_error"].optional("energy"),
        max_seconds=table["max_seconds"].optional(),
        projection_time=table["projection_time"].optional(),
        seed=None if seed.automatic else seed.integer(0, 2**63 - 1),
        start=None if start.automatic else _positions(start, system),
        surface_seconds=table["surface_seconds"].optional(),
        observable_errors={name: errors[name].positive(None) for name in errors.names()} or None,
    )


def energy_unit(entry: Entry) -> str:
    """Return the standard name of the unit of energy that an entry gives."""
    word = entry.otherwise("Ha").text().strip()
    return BARE.name if word.lower() == BARE.name else entry.unit(word, "energy").name


def _output(table: Entry, names: Vocabulary) -> Output:
    histograms = tuple(_histogram(entry, names) for entry in table["histograms"].items(MAX_HISTOGRAMS))
    if len({histogram.name for histogram in histograms}) < len(histograms):
        table["histograms"].fail("two histograms have the same name. Give each its own.")
    file = None if table["file"].absent else table["file"].text()
    if file is not None and not (file.strip() and file.isprintable()):
        table["file"].expected("a file name")
    return Output(
        file=file,
        units=energy_unit(table["units"]),
        checkpoint_seconds=table["checkpoint_seconds"].otherwise(2).positive(),
        histograms=None if table["histograms"].absent else histograms,
    )


def _histogram(table: Entry, names: Vocabulary) -> Histogram:
    table.table(keys_of(Histogram))
    axes = tuple(axis.formula(names) for axis in table["axes"].items(3))
    if not axes:
        table["axes"].fail('needs one to three formulas, such as ["r1", "r2"].')
    counts = table["bins"].otherwise(DEFAULT_BINS[len(axes)])
    per_axis = counts.items(3) * len(axes) if len(counts.items(3)) == 1 else counts.exactly(len(axes), "axis")
    bins = tuple(count.integer(1, MAX_BINS) for count in per_axis)
    if math.prod(bins) > MAX_BINS:
        table["bins"].fail(f"makes {math.prod(bins)} bins; the limit is {MAX_BINS}.")

    limits = None
    if not table["range"].automatic:
        flat = len(axes) == 1 and len(table["range"].items(1000)) > 1
        limits = tuple(
            map(_interval, [table["range"]] if flat else table["range"].exactly(len(axes), "axis"))
        )
    name = table["name"].otherwise(re.sub(r"\W+", "_", " ".join(axes))[:64]).text()
    return Histogram(_name(table["name"], name), axes, bins, limits, table["squared"].flag())


def _interval(entry: Entry) -> tuple[float, float]:
    low, high = (end.number(None) for end in entry.exactly(2, "end"))
    if not high - low > 1e-30:
        entry.fail("the lower end must come first, and be less than the upper.")
    return low, high


def _propagate(table: Entry, system: System) -> Propagate:
    table.table(keys_of(Propagate))
    return Propagate(_positions(table["start"], system), table["time"].positive())


def _positions(entry: Entry, system: System) -> tuple[tuple[float, ...], ...]:
    if isinstance(entry.value, PathLike) or (entry.names_a_file and _is_a_file_name(entry, system)):
        return _from_xyz(entry, system)
    flat = system.count == 1 and len(entry.items(1000)) > 1
    points = [entry] if flat else entry.exactly(system.count, "particle")
    return tuple(point.point(system.dimensions) for point in points)


def _is_a_file_name(entry: Entry, system: System) -> bool:
    """Return whether text names a file. For one particle on a line it may also be its position."""
    return system.count * system.dimensions > 1 or entry.value.lower().endswith(".xyz")


def _from_xyz(entry: Entry, system: System) -> tuple[tuple[float, ...], ...]:
    atoms = read_xyz(entry, system.dimensions)
    if len(atoms) != system.count:
        entry.fail(f"{entry.value} has {len(atoms)} atoms, but there are {system.count} particles.")
    named = [find_isotope(group.name or "") for group in system.particles for _ in range(group.count)]
    elements = [isotope.element if isotope else "" for isotope in named]
    if (found := [atom.isotope.element for atom in atoms]) != elements and set(found) == set(elements):
        entry.fail(
            f"{entry.value} lists {' '.join(found)}, but the particles are {' '.join(elements)}. Reorder it."
        )
    return tuple(atom.position for atom in atoms)
