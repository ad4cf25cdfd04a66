"""What a user should know about how their system was understood."""

from collections.abc import Iterator

import numpy as np

from mbda.config.settings import Settings, System, Tabulated
from mbda.config.units import Unit, named
from mbda.formula.operations import NOMINAL_SPEED
from mbda.model.frame import describe_positions
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.surface import Hole

PLANNING_CALLS = 2e5


def remarks(hamiltonian: Hamiltonian, settings: Settings) -> Iterator[str]:
    """Yield a sentence or two on each part of the config that may be read otherwise than it was meant."""
    system, placement = settings.system, hamiltonian.frame.placement
    # Each antisymmetric group shares a spin, and every other electron needs one of its own.
    electrons = [g for g in system.particles if g.charge == -1 and np.allclose(g.mass, 1, atol=1e-3, rtol=0)]
    if sum(1 if g.exchange == "antisymmetric" else min(g.count, 2 if g.spin else 3) for g in electrons) > 2:
        yield (
            "As given, the electrons would need more than two spin states, so this is not the state of an "
            "atom or a molecule. Put them in one group with spin = 0.5, or those of each spin in one with "
            'exchange = "antisymmetric".'
        )
    yield from settings.file_notes
    yield from (own.finding for own in settings.unit_faults if not own.is_grave)
    if placement.moved:
        yield (
            f"The mirrors follow the nuclei: {placement.describe()}. Formulas and histograms are in the "
            "config's own frame."
        )
    if system.magnetic_field and not any(group.charge or group.g_factor for group in system.particles):
        yield "system.magnetic_field does nothing, since no particle has a charge or a g_factor."
    if system.screening:
        yield _screening(system, named("angstrom" if settings.output.unit.dimension else "none"))
    if hamiltonian.frame.internal_axes:
        yield "The centre of mass is free, so the parity is that of the internal motion."
    for name, function in settings.functions.items():
        if isinstance(function, Tabulated):
            yield f"functions.{name} is a table of {len(function.table):,} rows, {describe_range(function)}."
    yield from price_of(hamiltonian)
    if barrier := hamiltonian.basin.weakest():
        yield (
            f"The potential has a hole, as at {barrier.hole}, behind a barrier of "
            f"{settings.output.unit.show(barrier.height, '.3g')}. The result is that of the well. "
            'If the potential is meant as it stands, set system.holes = "keep".'
        )
    if hamiltonian.surface and hamiltonian.region.centre is None:
        yield (
            "With no run.start, walkers begin in the lowest well that a search of all space found. On a "
            "fitted surface that may be a hole: give a sound geometry as run.start."
        )


def _screening(system: System, unit: Unit) -> str:
    assert system.screening
    used = f"The screening length is {unit.show(system.screening, '.5g')}:"
    if system.vacuum_screening_length:
        return f"{used} vacuum_screening_length over the dielectric constant."
    advice = " If that is the r0 of the layer in vacuum, give it as vacuum_screening_length instead."
    return f"{used} screening_length as given, not divided by the dielectric constant." + advice * (
        system.dielectric != 1
    )


def unvisited_holes(hamiltonian: Hamiltonian, settings: Settings) -> Iterator[str]:
    """Yield a remark on the deepest hole that a search or a pilot has come upon, if there is one."""
    if (surface := hamiltonian.surface) and surface.hole:
        yield (
            f"A search found {describe_hole(surface.hole, surface.floor, settings)} The energy is that of "
            "the well about the start, unless a warning says that walkers have reached a hole."
        )


def price_of(hamiltonian: Hamiltonian) -> Iterator[str]:
    """Yield what a costly surface will take at the least."""
    if hamiltonian.exact.price > hamiltonian.exact.cost:
        yield (
            f"The surface is costly. Planning takes {describe_calls(PLANNING_CALLS, hamiltonian)}. "
            "Sampling takes about as many at the least."
        )


def describe_calls(calls: float, hamiltonian: Hamiltonian) -> str:
    assert hamiltonian.surface
    each = hamiltonian.surface.batched.seconds or hamiltonian.exact.price / NOMINAL_SPEED
    size, unit = next((own for own in ((3600, "h"), (60, "min")) if calls * each > 2 * own[0]), (1, "s"))
    count = float(f"{calls:.1g}")
    return f"about {count:,.0f} geometries, or {count * each / size:.0f} {unit} at {1e3 * each:.2g} ms each"


def describe_range(table: Tabulated) -> str:
    return f"from {table.table[0][0]:.6g} to {named(table.units[0]).after(f'{table.table[-1][0]:.6g}')}"


def describe_hole(hole: Hole, floor: float, settings: Settings) -> str:
    unit = settings.output.unit
    return (
        f"a hole in the surface: it is {unit.show(hole.energy, '.6g')} at "
        f"{describe_positions(hole.geometry, 60)}. Its well stays above {unit.show(floor, '.6g')}."
    )
