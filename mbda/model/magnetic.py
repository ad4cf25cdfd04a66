"""A magnetic field along z, in the two cases in which it leaves a real Hamiltonian for each L_z.

The potential must be the same after any turn about z. Then H = H_0 + a diamagnetic parabola - rate L_z.
"""

from typing import NamedTuple

import numpy as np

from mbda.config.settings import System
from mbda.errors import InputError

KEY = "system.magnetic_field"


class Magnetism(NamedTuple):
    """What a field adds to the Hamiltonian."""

    stiffnesses: dict[tuple[int, ...], float]  # of rho^2, by a particle or by the pair whose distance rho is
    rate: float  # the Larmor frequency, with the sign of the charge


def magnetism_of(system: System) -> Magnetism:
    """Reduce a system's field, or refuse it if that cannot be done."""
    field, particles = system.magnetic_field, [g for g in system.particles for _ in range(g.count)]
    if not field:
        return Magnetism({}, 0.0)
    if system.dimensions == 1:
        raise InputError(f"{KEY}: acts on motion in a plane. Remove it, or use two or three dimensions.")
    in_plane = np.array([np.resize(particle.mass, 2) for particle in particles])
    if np.ptp(in_plane, axis=1).any():
        raise InputError(
            f"{KEY}: with different masses along x and y, L_z is not conserved, and the wave function is "
            "complex. Give each particle one mass in that plane."
        )
    masses, charges = in_plane[:, 0], np.array([particle.charge for particle in particles])
    if np.allclose(charges / masses, charges[0] / masses[0], rtol=1e-9, atol=0):
        each = enumerate(((charges * field) ** 2 / (8 * masses)).tolist())
        return Magnetism({(i,): own for i, own in each if own}, float(charges[0] * field / (2 * masses[0])))
    if len(particles) == 2 and not charges.sum():
        pull, mobilities = float(charges[0] * field), 1 / masses
        return Magnetism({(0, 1): pull**2 * mobilities.sum() / 8}, pull * -np.diff(mobilities).item() / 2)
    raise InputError(
        f"{KEY}: can be treated only if all particles have one ratio of charge to mass, or for a neutral "
        "pair at rest. Any other system has a complex wave function. Fix a heavy nucleus in system.nuclei, "
        "or remove the field."
    )
