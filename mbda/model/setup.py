"""From settings to a Hamiltonian that can be sampled: where it is placed, and what is refused."""

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, Settings
from mbda.errors import InputError
from mbda.model.field import difference
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.placement import place


def placed_hamiltonian(settings: Settings) -> Hamiltonian:
    """Return the Hamiltonian in the frame that shows the most of its symmetry."""
    if not settings.system.nuclei:
        return Hamiltonian(settings)
    # A field's parabola lies about whatever origin is chosen here.
    has_field, dimensions = bool(settings.system.magnetic_field), settings.system.dimensions
    unmoved = Hamiltonian(settings.updated({"system.magnetic_field": None}))
    frame = unmoved.frame
    region, random = unmoved.region, np.random.default_rng(9)
    scatter = random.normal(size=(len(frame.particles), dimensions, 256)) * region.reaches(0.01, 1000, 256)
    local = None if region.centre is None else (frame.to_cartesian @ region.centre).reshape(-1, dimensions, 1)

    def typed_is_symmetric(point: Array, normal: Array) -> bool:
        offsets = scatter if local is None else scatter + local - point[:, None]
        both = (offsets, offsets - 2 * normal[:, None] * (normal @ offsets)[:, None])
        points, reflected = (
            frame.from_cartesian @ (point[:, None] + x).reshape(frame.size, -1) for x in both
        )
        return difference(unmoved.typed, points, reflected) is None

    named = {*settings.state.parity, *"z" * (has_field or settings.state.angular_momentum_z is not None)}
    kept = [axis for axis in range(dimensions) if AXES[axis] in named or settings.system.has_own_axes]
    placement = place(settings.system.nuclei, dimensions, kept, typed_is_symmetric)
    return Hamiltonian(settings, placement) if placement.moved or has_field else unmoved


def check_hamiltonian(hamiltonian: Hamiltonian, settings: Settings, propagating: bool) -> None:
    """Refuse settings with which this Hamiltonian cannot be sampled."""
    system = settings.system
    if propagating and settings.spectrum_key:
        raise InputError(f"{settings.spectrum_key}: has no meaning for a propagator. Remove it.")
    if propagating and settings.propagate is None:
        raise InputError("propagate: is missing. Add [propagate] with start = [...] and time = ....")
    if hamiltonian.exact.is_constant and not propagating:
        raise InputError(
            "system.potential: nothing acts on the particles, so there is no bound state. Give a "
            "potential, or charges to the particles. (`mbda propagate` can follow free particles.)"
        )
    if hamiltonian.surface and settings.method.action == "semiclassical":
        raise InputError('method.action: a batched surface has no line average. Use "auto".')
    on_a_line = hamiltonian.coulomb_pairs if (system.dimensions, system.interaction) == (1, "coulomb") else []
    if on_a_line and settings.method.action == "semiclassical":
        raise InputError('method.action: the line average of 1/|x| is infinite in one dimension. Use "auto".')
