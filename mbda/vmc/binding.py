"""Whether a wide trial function describes a bound state.

An unbound system's stops growing too, once what it has left to gain is lost in the optimiser's noise.
"""

import numpy as np

from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.slater_jastrow import SlaterJastrow

BEYOND_DOUBT = 40  # errors of the energy, in the kinetic energy of the widest motion


def is_surely_bound(optimiser: Optimiser[SlaterJastrow]) -> bool:
    """Return whether noise is too small to hide such a gain, or the outermost particle is pulled back."""
    jastrow, frame, points = optimiser.form.jastrow, optimiser.frame, optimiser.drawn(512)
    variables = jastrow.shared.variables
    variances = variables.values(points).var(axis=1)
    widest = jastrow.shared.leaders[int(variances.argmax())]
    if widest in jastrow.two_body_factors and jastrow.two_body_factors[widest].holds:
        return True
    mass = variables.coordinates[widest].mass(frame.cartesian_masses)
    kinetic = 1 / (mass * variances.max())

    scales, positions = variables.scales, points.reshape(len(frame.particles), frame.dimensions, -1)
    offsets = positions - (np.median(positions, axis=0) if scales.free_axes else 0.0)
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    removed = positions + 30 * offsets * (distances == distances.max(axis=0))
    near, far = (
        scales.hamiltonian.exact(frame.from_cartesian @ x.reshape(points.shape)) for x in (positions, removed)
    )
    return bool(kinetic > BEYOND_DOUBT * optimiser.quality.error or np.median(far - near) > 0.2 * kinetic)
