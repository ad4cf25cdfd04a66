"""Levels in several wells, and normal modes, that owe nothing to mbda.

An axis is a grid and the kinetic energy on it. A potential is a function of one array for each axis.
"""

import itertools
from functools import cache, reduce

import numpy as np
from scipy import linalg, optimize, special
from scipy.sparse.linalg import LinearOperator, eigsh

from tests import exact

CEILING = 200  # above a potential's floor. No low state reaches so high, and it slows the iterations.


def line(reach, spacing, mass=1):
    return exact.sinc_grid(reach, int(2 * reach / spacing), mass)


@cache
def _bessel_zeros(order):
    z = order + np.arange(1, 800)
    crossed = z[:-1][np.diff(np.sign(special.jv(order, z))) != 0]
    return np.array([optimize.brentq(lambda u: special.jv(order, u), a, a + 1, xtol=1e-14) for a in crossed])


def ray(reach, spacing, mass, order):
    """A radial axis in a Bessel basis, whose order is m in a plane and l + 1/2 in space."""
    z, k = _bessel_zeros(order), np.pi / spacing
    z = z[z < k * reach]
    signed = z * (-1) ** np.arange(len(z))
    second = 8 * np.outer(signed, signed) / (np.subtract.outer(z**2, z**2) + np.eye(len(z))) ** 2
    np.fill_diagonal(second, (1 + 2 * (order**2 - 1) / z**2) / 3)
    return z / k, second * k**2 / (2 * mass)


def _hamiltonian(potential, axes):
    """Its action on a stack of states, the shape of one state, and a bound on its spectrum."""
    values = potential(*np.meshgrid(*[grid for grid, _ in axes], indexing="ij"))
    values = np.minimum(values, values.min() + CEILING)

    def apply(psi):
        total = values * psi + psi @ axes[-1][1]
        for i, (_, kinetic) in enumerate(axes[:-1]):
            total += (kinetic @ psi.reshape(-1, len(kinetic), np.prod(values.shape[i + 1 :]))).reshape(
                psi.shape
            )
        return total

    return apply, values.shape, values.max() + sum(linalg.eigvalsh(kinetic)[-1] for _, kinetic in axes)


def ground(potential, axes, sign=0):
    """The lowest energy. A `sign` is that of swapping the first two axes and reversing any third."""
    apply, shape, top = _hamiltonian(potential, axes)

    def projected(vector):
        psi = vector.reshape(shape)
        kept = (psi + sign * np.flip(psi.swapaxes(0, 1), range(2, psi.ndim))) / 2 if sign else psi
        return (apply(kept) - top * kept).ravel()

    start = np.random.default_rng(0).random(np.prod(shape))
    operator = LinearOperator((start.size,) * 2, projected, dtype=float)
    return top + eigsh(operator, 1, which="SA", v0=start, ncv=30, tol=1e-9)[0][0]


def levels(potential, axes, count):
    """The lowest levels. A block is filtered with Chebyshev polynomials, as Lanczos can miss equal ones."""
    if len(axes) == 1:
        grid, kinetic = axes[0]
        return linalg.eigvalsh(kinetic + np.diag(potential(grid)))[:count]
    if count == 1:
        return np.array([ground(potential, axes)])
    apply, shape, top = _hamiltonian(potential, axes)
    block = np.random.default_rng(0).normal(size=(count + 4, np.prod(shape)))
    for _ in range(200):
        block = linalg.qr(block.T, mode="economic")[0].T
        image = apply(block.reshape(-1, *shape)).reshape(block.shape)
        energies, turn = linalg.eigh(block @ image.T)
        block, image = turn.T @ block, turn.T @ image
        if np.linalg.norm(image - energies[:, None] * block, axis=1)[:count].max() < 1e-5:
            return energies[:count]
        middle, half = (top + energies[-1]) / 2, (top - energies[-1]) / 2
        before, psi = block.reshape(-1, *shape), ((image - middle * block) / half).reshape(-1, *shape)
        for _ in range(24):
            before, psi = psi, (apply(psi) - middle * psi) * (2 / half) - before
        block = psi.reshape(block.shape)
    raise RuntimeError("The levels did not converge")


def round_levels(potential, others, reach, spacing, mass, dimensions, count):
    """The lowest levels, each as often as it occurs, with a last axis that is a radius in `dimensions`."""
    found = np.full(count, np.inf)
    for momentum in itertools.count():
        copies = 2 * momentum + 1 if dimensions == 3 else 1 + (momentum > 0)
        axes = [*others, ray(reach, spacing, mass, momentum + dimensions / 2 - 1)]
        # Each level lies above its like of every lower momentum, which leaves fewer places to fill.
        places = count - (momentum**2 if dimensions == 3 else max(2 * momentum - 1, 0))
        if places <= 0:
            break
        new = levels(potential, axes, -(-places // copies))
        found = np.sort(np.append(found, np.repeat(new, copies)))[:count]
    return found


def stepped_levels(potential, ends, spacing, mass, count):
    """On a line between the first and last of `ends`, with jumps at the others."""

    def on(split):
        cells = [(a, b, split * int(1 + (b - a) / spacing)) for a, b in itertools.pairwise(ends)]
        edges = np.concatenate([*(np.linspace(*cell, endpoint=False) for cell in cells), ends[-1:]])
        return exact.lowest_levels(potential, edges, mass, count)

    return (4 * on(2) - on(1)) / 3


def sums(ladders, count):
    """The lowest levels of a separable problem, from those of each axis."""
    return np.sort(reduce(np.add.outer, ladders), axis=None)[:count]


def normal_modes(groups, springs, traps):
    """The lowest energy with springs[g, h] r^2/2 between groups, and traps[g, axis] x^2/2 on each.

    Exchange acts only on the modes within a group, which share one frequency on each axis. Fermions fill that
    oscillator's levels, and the lowest determinant leaves their centre of mass in its ground state.
    """
    counts, masses = (np.array([group[key] for group in groups]) for key in ("count", "mass"))
    member = np.repeat(np.arange(len(groups)), counts)
    between, energy = springs[np.ix_(member, member)], 0.0
    for trap in traps.T:
        hessian = np.diag(between.sum(axis=1) + trap[member]) - between
        squares = linalg.eigvalsh(hessian, np.diag(masses[member]))
        energy += np.sqrt(squares[0 if trap.any() else 1 :]).sum() / 2
    for group, stiffness in zip(groups, (springs @ counts)[:, None] + traps, strict=True):
        if group.get("exchange") == "antisymmetric":
            ladders = np.outer(np.sqrt(stiffness / group["mass"]), np.arange(group["count"]))
            energy += sums(ladders, group["count"]).sum()
    return energy


def pair_in_a_dot(mass, w, dielectric, g_factor, field, count):
    """The lowest levels of two electrons in a round dot and a field."""
    omega, larmor = np.hypot(w, field / (2 * mass)), field / (2 * mass)
    length, found = (mass * omega / 2) ** -0.5, []
    centre = [omega * (2 * n + abs(m) + 1) + larmor * m for n in range(2) for m in range(-4, 5)]
    for m in range(-6, 7):
        # A Gaussian times every power of the distance. The cusp needs the odd ones.
        powers = abs(m) + np.arange(14)
        both = np.add.outer(powers, powers)

        def moment(shift, both=both):
            return special.gamma(np.maximum(both + shift + 2, 1) / 2)

        matrix = omega * ((powers + 1) * moment(0) - (powers**2 - m**2) * moment(-2) / 2)
        matrix += moment(-1) / (dielectric * length)
        sizes = np.diag(moment(0)) ** 0.5
        norms, axes = linalg.eigh(moment(0) / np.outer(sizes, sizes))
        axes = (axes / np.abs(norms) ** 0.5)[:, norms > 1e-11] / sizes[:, None]
        relative = linalg.eigvalsh(axes.T @ matrix @ axes)[:2] + larmor * m
        found.append(sums([centre, relative, g_factor * field / 2 * np.arange(-(m % 2), m % 2 + 1)], count))
    return np.sort(np.concatenate(found))[:count]
