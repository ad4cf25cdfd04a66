"""Validation of a config's tables, section by section."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from mbda.config.dimensions import (
    Functions,
    check_natural,
    check_natural_observables,
    dimensions_of,
    in_atomic_units,
    unit_faults,
)
from mbda.config.functions import definitions_of, read_functions
from mbda.config.histograms import read_histograms
from mbda.config.isotopes import find_isotope
from mbda.config.properties import read_derivatives, read_observables
from mbda.config.settings import (
    Method,
    Output,
    Propagate,
    Run,
    Settings,
    State,
    System,
    Trial,
    UnitFault,
    keys_of,
)
from mbda.config.shifts import Numbers, numbers_in
from mbda.config.sites import read_sites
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
MAX_SAMPLES = 1_000_000

_KINDS = {"system": System, "state": State, "method": Method, "trial": Trial, "run": Run, "output": Output}
_SECTIONS = {name: keys_of(kind) for name, kind in _KINDS.items()}
_SECTIONS["output"] += ["densities", "rotational_constants"]  # which stand for histograms and observables
_SECTIONS["system"] += ["natural_units"]  # which is written into the formulas
_HOMES = {key: name for name, keys in _SECTIONS.items() for key in keys}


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
    for name, keys in _SECTIONS.items():
        root[name].table(keys, _HOMES)
    if root["system"].absent:
        root["system"].fail("is missing. Every config needs a [system]; `mbda init` lists examples.")
    _fill_in(parameters, root["parameters"])
    dimensions = dimensions_of(root["parameters"])
    system, atoms = read_system(root["system"], dimensions)
    variables = system.variables()
    for name in parameters:
        root["parameters"][name].symbol(name, variables)
    functions: Functions = read_functions(root["functions"], {*variables, *parameters})
    sites = read_sites(root["sites"], system.count, {*variables, *parameters, *functions})
    constants = Vocabulary(parameters, definitions_of(functions, parameters, sites))

    def reread(key: str, value: float) -> Numbers:
        changed: dict[str, float] = {}
        other = Entry(overridden(tables, key, value), "", changed, folder)
        _fill_in(changed, other["parameters"])
        return _numbers(read_system(other["system"], dimensions)[0], changed)

    derivatives = read_derivatives(root, _numbers(system, parameters), reread)
    system, method = with_formulas(system, atoms, root["system"], constants), _method(root["method"])
    faults = tuple[UnitFault, ...]()
    if root["system"]["natural_units"].flag():
        check_natural(system, constants.functions, dimensions, root["parameters"])
        check_natural_observables(root["observables"], functions, dimensions)
        system, functions = in_atomic_units(system, functions, dimensions)
    else:
        faults = tuple(dict.fromkeys(unit_faults(system, constants.functions, dimensions)))
    observables = read_observables(root, system, constants)
    output = _output(root["output"], system, constants)
    return Settings(
        title=root["title"].otherwise("").label(),
        system=system,
        parameters=parameters,
        functions=functions,
        state=read_state(root["state"], system),
        method=method,
        trial=_trial(root["trial"], method, constants.plus(variables)),
        run=_run(root["run"], system, atoms, [*observables, *derivatives, *["forces"] * bool(output.forces)]),
        observables=observables,
        derivatives=derivatives or None,
        sites=sites or None,
        built_in=_built_in(root, parameters) or None,
        unit_faults=faults,
        output=output,
        propagate=None if root["propagate"].absent else _propagate(root["propagate"], system),
        file_notes=tuple(root.notes),  # last, when every file has been read
    )


def _fill_in(parameters: dict[str, float], table: Entry) -> None:
    """Read the parameters in order, into the mapping that every entry uses."""
    for name in table.names():
        parameters[name] = table[name].number(None)


def _built_in(root: Entry, parameters: Mapping[str, float]) -> dict[str, float]:
    """Return the parameters that a stored config cannot change, since it keeps numbers made from them."""
    stored = root["built_in"].table(parameters)
    for name in stored.names():
        if stored[name].number() != parameters[name]:
            root["parameters"][name].fail(
                "this config is from a stored run, and its other numbers would keep the old value. Change "
                "the original config instead, or change those too and remove built_in."
            )
    names = {name for own in ("system", "parameters", "functions") for name in root[own].built_in}
    return {name: value for name, value in parameters.items() if name in {*names, *stored.names()}}


def _numbers(system: System, parameters: Mapping[str, float]) -> Numbers:
    return dict([*numbers_in(parameters, "parameters"), *numbers_in(system, "system")])


def _method(table: Entry) -> Method:
    return Method(
        mirrors=table["mirrors"].choice("auto", "none", "exchange", "full"),
        scheme=table["scheme"].choice("auto", "switching", "averaged"),
        action=table["action"].choice("auto", "trotter", "semiclassical"),
        classes=table["classes"].choice("lowest", "all"),
        averages=None if table["averages"].choice("auto", "forward") == "auto" else "forward",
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
    for name in errors.names():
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


def _output(table: Entry, system: System, constants: Vocabulary) -> Output:
    file, lengths = None if table["file"].absent else table["file"].text(), table["length_units"]
    if file is not None and not (file.strip() and file.isprintable()):
        table["file"].expected("a file name")
    if table["forces"].flag() and not system.nuclei:
        table["forces"].fail(
            "there are no fixed nuclei. Add system.nuclei, or use [derivatives] in a parameter."
        )
    return Output(
        file=file,
        units=energy_unit(table["units"]),
        checkpoint_seconds=table["checkpoint_seconds"].otherwise(2).positive(),
        histograms=read_histograms(table, system, constants),
        length_units=None if lengths.absent else lengths.unit(lengths.text().strip(), "length").name,
        forces=table["forces"].flag() or None,
        samples=table["samples"].otherwise(0).integer(0, MAX_SAMPLES) or None,
    )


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
