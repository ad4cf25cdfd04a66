"""Exact answers that owe nothing to mbda: values from the literature, and grid eigensolvers."""

import itertools
from functools import reduce

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, eigsh

MEV, KELVIN, WAVENUMBER = 1 / 27211.386246, 1 / 315775.025, 1 / 219474.6314

ENERGIES = {
    "ortho_helium": -2.175229378,
    "ortho_helium_32": -2.175229378,
    "ortho_helium_guided": -2.175229378,
    "helium_1_1S": -2.903724377,
    "helium_2_3P": -2.13316419,
    "helium_2_1P": -2.123843086,
    "helium_3_3D": -2.055636,
    "h2_singlet": -1.174475714,
    "lithium": -7.478060324,
    "lithium_4P": -5.36801,
    "beryllium": -14.667356,
    "hydrogen_anion": -0.527751017,
    "positronium_anion": -0.262005070,
    "positronium_molecule": -0.5160038,
    "double_well": -1.02322769,
    "mexican_hat": -0.56091781,
    "anisotropic_fermions": 11.0,
    "hookes_atom": 1.25,
    "mos2_exciton": -0.0203966,
    "lithium_hydride": -8.070548,
    "hd_ion": -0.597898,
    "water": 4609.1 * WAVENUMBER,
    "hydroxyl": 1833.425 * WAVENUMBER,
    "helium_trimer": -0.1264 * KELVIN,
    "helium_tetramer": -0.55898 * KELVIN,
}
# Of the configs in tests/fixtures/cases.
CASES = {
    "box": 1.231958,
    "hard_core": 1.6159131,
    "hard_spheres": 3.0349071,  # from Kummer's U. Its step of 1e10 lies 8e-6 below a true wall.
    "narrow_barrier": 1.733063,
    "unitary_pair": 2.014574,
    "helium_trimer": ENERGIES["helium_trimer"],
    "muonic_molecule": -112.973,
    "h2_triplet_pasted": -0.8971,
}
ARGON_13_BOUND = -38.58  # of a correlated Gaussian about the icosahedron
STATES = {  # of tests/fixtures/states: from grids, normal modes and, for the hydride, the literature
    "quartic_line": 6.542869,
    "quartic_plane": 4.795024,
    "two_islands": -9.911690,
    "shallow_and_wide": -2.150889,
    "three_wells": -12.233453,
    "springs": 11**0.5 + 2,
    "positronium_hydride": -0.7891967,
}
UNTILTED = {"double_well": -0.29952137, "mexican_hat": -0.19866262}
SYMMETRIC_SHARE = {"double_well": 0.5376, "mexican_hat": 0.606}
DOUBLE_WELL_ODD = 0.04637108
DOUBLE_WELL_MOMENTS = {"x": -1.567792, "x_squared": 2.769698}
H2_TRIPLET = (-0.7845, -0.7840)
H2_TRIPLET_AT_2 = -0.897076


def sinc_grid(half_width, points, mass):
    """The grid, and the kinetic energy on it."""
    spacing = 2 * half_width / points
    gap = np.subtract.outer(np.arange(points), np.arange(points))
    second = np.where(gap == 0, np.pi**2 / 3, 2 * (-1.0) ** gap / np.maximum(gap**2, 1)) / spacing**2
    return (np.arange(points) + 0.5) * spacing - half_width, second / (2 * mass)


def on_grid(potential, masses, half_width, points, states=1):
    """Energies, the grid, and wave functions of shape (states, points, ...), in a sinc basis."""
    grid, unit = sinc_grid(half_width, points, 1)
    axes = range(len(masses))
    kinetic = sum(
        reduce(sparse.kron, [unit / masses[i] if j == i else sparse.eye(points) for j in axes]) for i in axes
    )
    values = potential(*np.meshgrid(*[grid] * len(masses), indexing="ij"))
    matrix = sparse.csr_matrix(kinetic) + sparse.diags(values.ravel())
    energies, vectors = eigsh(matrix, states, which="SA", v0=np.random.default_rng(0).random(values.size))
    return energies, grid, vectors.T.reshape(states, *values.shape)


def _radial_kinetic(mass, dimensions, radius, cells):
    edges = radius * np.linspace(0, 1, cells + 1) ** 1.5
    r, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**dimensions) / dimensions
    flow = edges[1:-1] ** (dimensions - 1) / (2 * mass * np.diff(r))
    return (
        r,
        (np.pad(flow, (0, 1)) + np.pad(flow, (1, 0))) / volumes,
        -flow / np.sqrt(volumes[1:] * volumes[:-1]),
    )


def radial(potential, mass, dimensions, radius, momentum=0):
    """The lowest energy in a central potential."""
    r, diagonal, off = _radial_kinetic(mass, dimensions, radius, 4000)
    barrier = momentum * (momentum + dimensions - 2) / (2 * mass * r**2)
    return linalg.eigvalsh_tridiagonal(diagonal + barrier + potential(r), off, "i", (0, 0), tol=1e-12)[0]


def keldysh(r, screening_length):
    return (
        np.pi
        / (2 * screening_length)
        * (special.struve(0, r / screening_length) - special.y0(r / screening_length))
    )


def quartic_fermions(g):
    return 1.5 + radial(lambda r: r**2 / 4 + g * r**4, 0.5, 3, 8, momentum=1)


def elliptical_dot(mass, dielectric, wx, wy, triplet):
    """Two electrons with wx <= wy: the centre of mass exactly, and their separation in circular harmonics."""
    reduced, momenta = mass / 2, np.arange(triplet, 20, 2)
    r, diagonal, off = _radial_kinetic(reduced, 2, 9 / np.sqrt(reduced * wx), 1500)
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    harmonics = np.cos(np.outer(momenta, angles))
    harmonics /= np.linalg.norm(harmonics, axis=1, keepdims=True)
    trap = harmonics * (wx**2 * np.cos(angles) ** 2 + wy**2 * np.sin(angles) ** 2) @ harmonics.T
    matrix = (
        sparse.kron(
            sparse.diags([off, diagonal + 1 / (dielectric * r), off], [-1, 0, 1]), np.eye(len(momenta))
        )
        + sparse.kron(sparse.diags(1 / (2 * reduced * r**2)), np.diag(momenta**2.0))
        + sparse.kron(sparse.diags(reduced * r**2 / 2), trap)
    )
    return (wx + wy) / 2 + eigsh(matrix.tocsc(), 1, sigma=0)[0][0]


def image_sum(x1, x2, start, time, sector):
    """The free propagator on x1 >= |x2|, for a sector such as "f/b"."""
    exchange, reversal = (1 if letter == "b" else -1 for letter in sector.split("/"))
    total = 0.0
    for swapped, reversed_ in itertools.product((0, 1), repeat=2):
        a, b = start[::-1] if swapped else start
        a, b = (-b, -a) if reversed_ else (a, b)
        total += (
            exchange**swapped * reversal**reversed_ * np.exp(-((x1 - a) ** 2 + (x2 - b) ** 2) / (2 * time))
        )
    return np.where(x1 >= np.abs(x2), total / (2 * np.pi * time), 0)


def bin_averages(function, edges, samples=6):
    """The mean of function(x, y) over each bin of a plane."""
    fine = [
        np.interp((np.arange(samples * (len(e) - 1)) + 0.5) / samples, np.arange(len(e)), e) for e in edges
    ]
    # Points on a diagonal wall belong half to each side.
    x, y = np.meshgrid(*fine, indexing="ij")
    values = (function(x + 1e-9, y) + function(x - 1e-9, y)) / 2
    return values.reshape(len(edges[0]) - 1, samples, -1, samples).mean(axis=(1, 3))


def on_mesh(potential, edges, mass, dimensions=1):
    """Cell centres, volumes, and the lowest energy and state between `edges`, whose ends reflect."""
    x, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**dimensions) / dimensions
    flow = edges[1:-1] ** (dimensions - 1) / (2 * mass * np.diff(x))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = x + np.outer(nodes / 2, np.diff(edges))
    means = np.average(potential(points), axis=0, weights=weights[:, None] * points ** (dimensions - 1))
    diagonal = np.pad(flow, (0, 1)) + np.pad(flow, (1, 0)) + means * volumes

    def solver(shift):
        return linalg.lapack.dpttrf(diagonal - shift * volumes, -flow)

    low, high = np.arcsinh([means.min() * 1e9 - 1, (diagonal / volumes).min() * 1e9])
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if solver(np.sinh(middle) / 1e9)[2] else (middle, high)
    energy, psi = np.sinh(low) / 1e9, np.ones(len(x))
    for _ in range(3):
        psi = linalg.lapack.dpttrs(*solver(energy - 1e-7 * abs(energy) - 1e-12)[:2], volumes * psi)[0]
        psi /= psi.max()
    return x, volumes, energy, psi


def graded_edges(low, high, marks, cells=4000, finest=1e-7):
    """Edges that crowd towards each of `marks`, which are among them."""
    ends, edges = np.unique(np.clip([low, high, *marks], low, high)), []
    for a, b in itertools.pairwise(ends):
        scale, half = finest * (high - low), (b - a) / 2
        guide = np.append(0, np.geomspace(min(scale, half) / 100, half, 2000))
        count = np.log1p(guide / scale) / 16 + guide / (high - low) * 4
        side = np.interp(np.linspace(0, count[-1], 3 + int(cells * count[-1])), count, guide)
        edges += [a + side[:-1], b - side[::-1]]
    return np.unique(np.concatenate(edges))


def with_channels(coupling, edges, mass, dimensions, lower_bound):
    """The lowest energy when coupling(x) gives (len(x), n, n) matrices between n channels."""
    x, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**dimensions) / dimensions
    flow = edges[1:-1] ** (dimensions - 1) / (2 * mass * np.diff(x))
    nodes = np.polynomial.legendre.leggauss(2)[0]
    blocks = sum(coupling(x + node / 2 * np.diff(edges)) for node in nodes) / 2 * volumes[:, None, None]
    count = blocks.shape[1]
    band = np.zeros((count + 1, len(x), count))
    for below in range(count):
        band[below, :, : count - below] = np.diagonal(blocks, -below, 1, 2)
    band[0] += (np.pad(flow, (0, 1)) + np.pad(flow, (1, 0)))[:, None]
    band[count, :-1] = -flow[:, None]
    low, high = lower_bound, lower_bound + 100 * max(abs(lower_bound), 1)
    for _ in range(36):
        middle, shifted = (low + high) / 2, band.copy()
        shifted[0] -= middle * volumes[:, None]
        indefinite = linalg.lapack.dpbtrf(shifted.reshape(count + 1, -1), lower=1)[1]
        low, high = (low, middle) if indefinite else (middle, high)
    return low


def lowest_levels(potential, edges, mass, count):
    """On a line, by counting nodes."""
    x, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    flow = 1 / (2 * mass * np.diff(x))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    means = weights / 2 @ potential(x + np.outer(nodes / 2, volumes))
    diagonal = (np.pad(flow, (0, 1)) + np.pad(flow, (1, 0))) / volumes + means
    off = -flow / np.sqrt(volumes[1:] * volumes[:-1])
    return linalg.eigvalsh_tridiagonal(diagonal, off, "i", (0, count - 1), tol=1e-10)


def on_plane(potential, half_width, points):
    """The lowest energy of a unit mass, by finite differences of fourth order."""
    grid, spacing = np.linspace(-half_width, half_width, points, retstep=True)
    line = sparse.diags(np.array([1, -16, 30, -16, 1]) / 24 / spacing**2, range(-2, 3), (points, points))
    values = potential(*np.meshgrid(grid, grid, indexing="ij")).ravel()
    return eigsh((sparse.kronsum(line, line) + sparse.diags(values)).tocsc(), 1, sigma=values.min())[0][0]


def anisotropic(potential, masses, radius, odd=False):
    """The lowest energy in a central potential, with a mass for each of two axes, or for x = y and z.

    The axes are stretched to make the mass 1. The state is then a sum of harmonics on a radial grid, which is
    extrapolated from two sizes. An `odd` one is so in the last axis.
    """
    dimensions, momenta = len(masses), np.arange(odd, 28, 2)
    if dimensions == 2:
        angles = (np.arange(96) + 0.5) * np.pi / 96
        heights, harmonics = np.cos(angles), np.cos(np.outer(momenta, angles))
    else:
        heights, weights = np.polynomial.legendre.leggauss(96)
        harmonics = special.eval_legendre(momenta[:, None], heights) * weights**0.5
    harmonics /= np.linalg.norm(harmonics, axis=1, keepdims=True)
    stretch = np.sqrt((1 - heights**2) / masses[0] + heights**2 / masses[-1])

    def lowest(cells):
        r, diagonal, off = _radial_kinetic(1, dimensions, radius * min(masses) ** 0.5, cells)
        blocks = np.einsum("aj,rj,bj->rab", harmonics, potential(np.outer(r, stretch)), harmonics)
        matrix = sparse.block_diag(blocks) + sparse.kron(
            sparse.diags([off, diagonal, off], [-1, 0, 1]), np.eye(14)
        )
        matrix += sparse.diags(np.outer(0.5 / r**2, momenta * (momenta + dimensions - 2)).ravel())
        floor = linalg.eigvalsh_tridiagonal(
            diagonal + potential(np.outer(r, stretch)).min(axis=1), off, "i", (0, 0)
        )
        return eigsh(matrix.tocsc(), 1, sigma=floor[0])[0][0]

    return (4 * lowest(800) - lowest(400)) / 3


def triatomic(surface, masses, bond):
    """The lowest energy of a batched surface whose first atom is the middle one, on a Radau grid."""
    grid, kinetic = sinc_grid(0.85, 26, 1)
    cosines, weights = np.polynomial.legendre.leggauss(48)
    momenta = np.arange(48)[:, None]
    legendre = special.eval_legendre(momenta, cosines) * np.sqrt(weights * (momenta + 0.5))
    rotation = legendre.T @ (momenta * (momenta + 1) * legendre)
    a, b, cosine = np.meshgrid(bond + grid, bond + grid, cosines, indexing="ij")
    first, second = (
        np.stack([a, 0 * a, 0 * a], -1),
        b[..., None] * np.stack([cosine, (1 - cosine**2) ** 0.5, 0 * a], -1),
    )
    middle = (
        (masses[1] * first + masses[2] * second) / sum(masses[1:]) * (1 - (sum(masses) / masses[0]) ** 0.5)
    )
    values = surface(np.stack([middle, first, second], -2).reshape(-1, 3, 3)).reshape(a.shape)

    def apply(vector):
        psi = vector.reshape(a.shape)
        radial = np.tensordot(kinetic, psi, 1) / masses[1] + kinetic @ psi / masses[2]
        return (
            radial + psi @ rotation * (0.5 / masses[1] / a**2 + 0.5 / masses[2] / b**2) + values * psi
        ).ravel()

    return eigsh(
        LinearOperator((a.size,) * 2, apply), 1, which="SA", v0=np.exp(-100 * values).ravel(), tol=1e-9
    )[0][0]
