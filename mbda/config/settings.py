"""What a config says, in atomic units. None stands for "auto" or "absent"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import permutations
from typing import Any, NamedTuple

from mbda.config.batched import Batched
from mbda.config.units import Unit, named

AXES = "xyz"

Moves = Mapping[str, tuple[float, float]]  # by key, a number's first two derivatives in a parameter


@dataclass(frozen=True)
class Particles:
    """One entry of system.particles: a group of like particles."""

    count: int = 1
    mass: float | tuple[float, ...] = 1.0  # or one for each axis, if they differ
    charge: float = 0.0
    exchange: str | None = None
    name: str | None = None
    spin: float | None = None  # 1/2, in the place of `exchange`
    g_factor: float | None = None


@dataclass(frozen=True)
class Nucleus:
    """A fixed point charge."""

    charge: float
    position: tuple[float, ...]


@dataclass(frozen=True)
class External:
    """A term of the potential that acts on particles one at a time."""

    potential: str
    on: tuple[str, ...] | None = None  # the names of particles; None for all


@dataclass(frozen=True)
class Pair:
    """A term of the potential that depends on the distance within a pair."""

    potential: str
    between: tuple[str, ...] | None = None  # two names; None for every pair


@dataclass(frozen=True)
class Function:
    """A user's function that is given as a formula."""

    of: tuple[str, ...]
    formula: str


@dataclass(frozen=True)
class Tabulated:
    """A user's function that is given as a table."""

    table: tuple[tuple[float, float], ...]  # in the `units`, with the first column rising
    units: tuple[str, str]


@dataclass(frozen=True)
class System:
    """The [system] section: the particles and what acts on them."""

    dimensions: int
    particles: tuple[Particles, ...]
    nuclei: tuple[Nucleus, ...]
    potential: str | Callable[..., float] | None
    interaction: str
    screening_length: float | None
    dielectric: float
    external: tuple[External, ...] | None = None
    pair: tuple[Pair, ...] | None = None
    vacuum_screening_length: float | None = None
    surface: Batched | str | None = None  # as it is stored, its fingerprint
    magnetic_field: float | None = None  # along z
    holes: str | None = None  # "keep" if the potential is meant as it stands, or "fill" if its holes are not

    @property
    def has_own_axes(self) -> bool:
        """Whether any mass differs from axis to axis."""
        return any(isinstance(group.mass, tuple) for group in self.particles)

    @property
    def screening(self) -> float | None:
        """The r0 of the Rytova-Keldysh interaction."""
        vacuum = self.vacuum_screening_length
        return vacuum / self.dielectric if vacuum else self.screening_length

    @property
    def count(self) -> int:
        """The total number of particles."""
        return sum(group.count for group in self.particles)

    def variables(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """Return the names that formulas may use, each as (x, y, z or r; its particles, from 0)."""
        letters = AXES[: self.dimensions]
        names: dict[str, tuple[str, tuple[int, ...]]] = {}
        for i in range(self.count):
            names |= {f"{letter}{i + 1}": (letter, (i,)) for letter in letters}
            # From particle 10 on, r12 could mean two things, so those names take an underscore.
            names[f"r{i + 1}" if i < 9 else f"r_{i + 1}"] = ("r", (i,))
        for i, j in permutations(range(self.count), 2):
            names[f"r{i + 1}{j + 1}" if max(i, j) < 9 else f"r{i + 1}_{j + 1}"] = ("r", (i, j))
        if self.count == 1:
            names |= {letter: (letter, (0,)) for letter in letters + "r"}
        return names


@dataclass(frozen=True)
class State:
    """The [state] section: the symmetry that is asked for, and how many of its levels."""

    parity: Mapping[str, str]  # "even" or "odd", by axis
    levels: int | None = None  # if more than one
    spin: float | Mapping[str, float] | None = None  # in all, or by the name of a group
    angular_momentum: int | None = None
    angular_momentum_z: int | None = None


@dataclass(frozen=True)
class Method:
    """The [method] section: the mirrors, the scheme, the action and the classes to sample."""

    mirrors: str
    scheme: str
    action: str
    classes: str
    averages: str | None = None  # "forward", if they are to be taken by forward walking


@dataclass(frozen=True)
class Trial:
    """The [trial] section: the trial function and its parameters."""

    psi: str  # a formula, "auto" or "none"
    parameters: Mapping[str, float] = field(default_factory=dict)
    optimize: bool = False

    @property
    def typed(self) -> bool:
        """Whether the user gave the trial function as a formula."""
        return self.psi not in ("auto", "none")


@dataclass(frozen=True)
class Run:
    """The [run] section: the population, the time step and when to stop."""

    walkers: int | None
    time_step: float | None
    steps_per_leg: int | None
    equilibration: float | None
    duration: float | None
    target_error: float | None
    max_seconds: float | None
    projection_time: float | None
    seed: int | None
    start: tuple[tuple[float, ...], ...] | None = None
    observable_errors: Mapping[str, float] | None = None
    surface_seconds: float | None = None


@dataclass(frozen=True)
class Histogram:
    """One entry of output.histograms. Its axes are formulas."""

    name: str
    axes: tuple[str, ...]
    bins: tuple[int, ...]
    range: tuple[tuple[float, float], ...] | None = None
    squared: bool = False
    density: tuple[int, ...] | None = None  # the particles, from 1, over whose own x, y, z and r it is summed
    pair: tuple[tuple[int, ...], ...] | None = None  # likewise, two sets between which the separations lie


@dataclass(frozen=True)
class Observable:
    """An entry of [observables] that has units. Any other is its formula alone."""

    formula: str
    units: str


@dataclass(frozen=True)
class Derivative:
    """One entry of [derivatives]: of the energy, in the number at a key."""

    of: str
    order: int
    units: str | None
    moves: Moves


@dataclass(frozen=True)
class Output:
    """The [output] section: the file, the unit of energy and the histograms."""

    file: str | None
    units: str
    checkpoint_seconds: float
    histograms: tuple[Histogram, ...] | None
    length_units: str | None = None
    forces: bool | None = None
    samples: int | None = None

    @property
    def unit(self) -> Unit:
        return named(self.units)

    @property
    def length_unit(self) -> Unit:
        return named(self.length_units or ("bohr" if self.unit.dimension else self.units))


@dataclass(frozen=True)
class Propagate:
    """The [propagate] section: the starting positions and the imaginary time."""

    start: tuple[tuple[float, ...], ...]
    time: float


class UnitFault(NamedTuple):
    """A term of the potential that is no energy, by the units of its parameters."""

    finding: str
    is_grave: bool  # whether bare numbers in atomic units are an unlikely reading


@dataclass(frozen=True)
class Settings:
    """A whole config, validated."""

    title: str
    system: System
    state: State
    method: Method
    run: Run
    output: Output
    trial: Trial
    propagate: Propagate | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    observables: Mapping[str, str | Observable] = field(default_factory=dict)
    functions: Mapping[str, Function | Tabulated] = field(default_factory=dict)
    derivatives: Mapping[str, Derivative] | None = None
    sites: Mapping[str, str] | None = None
    built_in: Mapping[str, float] | None = None  # the parameters that other numbers were worked out from
    unit_faults: tuple[UnitFault, ...] = field(default=(), compare=False)  # no key, as the next is none
    file_notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def formulas(self) -> dict[str, str]:
        """The text of each observable."""
        return {name: own if isinstance(own, str) else own.formula for name, own in self.observables.items()}

    @property
    def forward_walking(self) -> bool:
        """Whether anything is to be measured over |psi|^2, which takes descendant weights."""
        return bool(self.observables) or any(histogram.squared for histogram in self.output.histograms or ())

    @property
    def spectrum_key(self) -> str | None:
        """The first key that asks for more than the lowest state of a class, if any does."""
        keys = {f"state.{key}": getattr(self.state, key) for key in keys_of(State) if key != "parity"}
        keys["state.levels"] = None if self.state.levels == 1 else self.state.levels
        keys |= {f"system.particles[{i}].spin": group.spin for i, group in enumerate(self.system.particles)}
        keys["system.magnetic_field"] = self.system.magnetic_field
        return next((key for key, value in keys.items() if value is not None), None)

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """Return a copy with new values for keys such as "run.seed"."""
        settings = self
        for key, value in changes.items():
            section, name = key.split(".")
            settings = replace(settings, **{section: replace(getattr(settings, section), **{name: value})})
        return settings

    def as_config(self) -> dict[str, Any]:
        """Return plain tables that read back as these same settings."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in fields(value) if entry.compare}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    return [_plain(entry) for entry in value] if isinstance(value, tuple) else value


def keys_of(section: type) -> list[str]:
    return [entry.name for entry in fields(section) if entry.compare]
