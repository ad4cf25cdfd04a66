"""Warnings that walkers went where a table or a surface says nothing sound."""

from collections.abc import Iterable, Iterator

from mbda.config.settings import Settings
from mbda.diagnosis.caution import Caution
from mbda.estimators.tables import TableShift
from mbda.model.remarks import describe_hole, describe_range
from mbda.model.surface import Hole
from mbda.problem import Problem

MATTERS = 0.5  # a shift, in errors


def table_cautions(shifts: Iterable[TableShift], settings: Settings, error: float) -> Iterator[Caution]:
    """Warn of each table whose ends may shift the energy by much of its `error`."""
    for name, table, share, shift, _ in shifts:
        if shift > MATTERS * error:
            yield Caution(
                "table",
                f"Walkers go beyond the ends of the table functions.{name}, {describe_range(table)}. About "
                f"{share:.1g} of the state lies there, where the end values are held. If the curve goes on "
                f"as it ends, the energy is off by about {settings.output.unit.show(shift, '.1g')}.",
                "Extend the table, or join a tail or a wall to it in the formula.",
            )


def barrier_cautions(problem: Problem, error: float, excitation: float = 0.0) -> Iterator[Caution]:
    """Warn of a hole that may be real, or that a level so far above the lowest tunnels into noticeably."""
    basin = problem.hamiltonian.basin
    doubtful = next((own for own in basin.barriers if own.may_be_meant), None)
    if doubtful and problem.settings.system.holes != "fill":
        yield Caution(
            "hole",
            f"What lies beyond {doubtful.hole} was taken for a hole in a fit, and left out. But it has a "
            "ground state of its own, far below this energy.",
            'If that well is real, set system.holes = "keep". If it is not, set "fill".',
        )
    barrier = basin.weakest(excitation)
    if barrier and (doubt := barrier.doubt(excitation)) > MATTERS * error:
        size = problem.settings.output.unit.show(doubt, ".1g")
        yield Caution(
            "hole",
            f"The barrier before the hole at {barrier.hole} is so low that the state leaks through it. It is "
            f"a resonance, whose energy is uncertain by about {size}.",
            "Mend the potential there, or put a wall(...) where it ceases to hold.",
        )


def hole_caution(hole: Hole, floor: float, settings: Settings) -> Caution:
    return Caution(
        "hole",
        f"Walkers have reached {describe_hole(hole, floor, settings)}",
        "Make the function return inf there. If it is a real well, give it as run.start.",
    )
