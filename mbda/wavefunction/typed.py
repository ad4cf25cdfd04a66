"""A trial function that the user typed: its parameters, and the faults that would bias a result."""

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Trial
from mbda.errors import InputError
from mbda.formula.calculus import KINKED_OPERATIONS, dependents
from mbda.formula.operations import OPAQUE
from mbda.model.splitting import has_wall
from mbda.survey.scales import Scales
from mbda.wavefunction.algebra import Formula
from mbda.wavefunction.protocol import Parameter, WaveFunction


def read_trial(trial: Trial, scales: Scales) -> WaveFunction:
    """Parse trial.psi, and refuse it if it has a fault."""
    exact = scales.hamiltonian.exact
    expression = exact.frame.formula(trial.psi, [*exact.values, *trial.parameters], "trial.psi")
    adjustable = {
        name: Parameter(unit=abs(value) or 1.0, nonlinear=True) for name, value in trial.parameters.items()
    }
    psi = Formula(exact.frame, expression, {**exact.values, **trial.parameters}, adjustable)
    if fault := find_fault(psi, scales):
        raise InputError(f"trial.psi: {fault}")
    return psi


def find_fault(psi: WaveFunction, scales: Scales) -> str | None:
    """Return why `psi` could bias the mixed estimator, or None if it could not."""
    frame = psi.frame
    if any(node.op in KINKED_OPERATIONS for node in dependents(psi.expression, frame.names)):
        return (
            "has a kink or a jump (abs, min, max, sign, step, a table, a dihedral, or a distance in one "
            "dimension). That hides a delta function from H psi and would bias the energy. Use a smooth "
            "form, such as sqrt(x^2 + 0.1)."
        )
    random = np.random.default_rng(6)
    near = scales.cloud(512, random)
    values = np.abs(psi(near))
    if not np.isfinite(values).all():
        return f"is NaN or infinite at {frame.describe(near[:, np.argmin(np.isfinite(values))])}."
    if not 1e-120 < np.median(values) < 1e120:
        return (
            "is zero, or out of floating-point range, where the particles are. Check its exponents and scale."
        )

    # Carry off one particle, or any cluster of them as a whole. A free centre of mass is no fault.
    count, points = len(frame.particles), near.shape[1]
    movers = random.random((count, points)) < random.random(points)
    movers[random.integers(count, size=points), np.arange(points)] = True
    directions = (movers[:, None] * random.normal(size=(frame.dimensions, points))).reshape(near.shape)
    for axis in scales.free_axes:
        directions[frame.along(axis)] -= directions[frame.along(axis)].mean(axis=0)
    sizes = np.linalg.norm(directions, axis=0)
    near, directions = near[:, sizes > 1e-9], directions[:, sizes > 1e-9] / sizes[sizes > 1e-9]
    tails, potential = [], scales.hamiltonian.typed.without_surface

    def is_open(points: Array) -> Array:
        """Whether no wall stands there, behind which psi may do as it likes."""
        return ~(potential(points) > OPAQUE) | (not has_wall(potential.expression))

    for distance in (30, 300, 3000):
        far = near + frame.from_cartesian @ directions * distance * scales.widths.max()
        sizes = np.nan_to_num(np.abs(psi(far)), nan=0.0, posinf=1e200) * distance ** (frame.dimensions / 2)
        tails.append(np.where(is_open(far), sizes, 0.0))
    if np.mean((tails[2] > 1e-6 * values.max()) & (tails[2] >= 0.9 * tails[1]) | (tails[1] >= 1e200)) > 0.02:
        return "does not fall off at large distances, so it cannot be normalised. Give it a decaying factor."
    return None


def generic(psi: WaveFunction, trial: Trial) -> WaveFunction:
    """Nudge any parameters that will be optimised, so that no symmetry of their first values is relied on."""
    if not trial.optimize:
        return psi
    nudges = np.random.default_rng(7).uniform(0.001, 0.01, len(trial.parameters))
    pairs = zip(trial.parameters.items(), nudges, strict=True)
    return psi.with_values({name: value + nudge * (abs(value) or 0.01) for (name, value), nudge in pairs})
