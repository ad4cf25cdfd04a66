"""Why a leg has failed."""

from collections.abc import Iterable

import numpy as np

from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.errors import RunError


class Collapse(RunError):
    """The weights left the range of floating point, though the potential was defined."""

    vanished = False


def undefined_place(walk: Walk, slabs: Iterable[Slab]) -> str:
    """Say in a sentence where a walker has no finite potential or trial function, or return ""."""
    suspects = {"system.potential": walk.problem.hamiltonian.exact.without_surface, "trial.psi": walk.psi}
    for slab in slabs:
        points = walk.group.images_of(slab["position"]).reshape(walk.frame.size, -1)
        for key, field in suspects.items():
            if field and not (finite := np.isfinite(values := field(points))).all():
                where = int(np.argmin(finite))
                kind = "NaN" if np.isnan(values[where]) else "infinite"
                return f"{key} is {kind} at {walk.frame.describe(points[:, where])}."
    return ""


def fault(place: str, undefined: bool, vanished: bool) -> RunError:
    """Return the error for a failed leg. `place` is what `undefined_place` said."""
    if place:
        return RunError(
            f"{place} Walkers reach every point that no wall forbids, so it must be finite there."
        )
    if undefined:
        return RunError("system.potential is NaN or infinite along a walker's step. It must be finite there.")
    collapse = Collapse(f"The population collapsed: its weights {'vanished' if vanished else 'overflowed'}.")
    collapse.vanished = vanished
    return collapse
