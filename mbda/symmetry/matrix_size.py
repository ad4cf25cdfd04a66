"""The work and the memory that a matrix of images takes, before any of it is made."""

import math
from itertools import combinations

from mbda.symmetry.matrix import ImageMatrix, Side

LANES, MOST_WALKERS = 32, 512  # at most; in a projection
USUAL_WALKERS, USUAL_VECTORS = (
    16,
    3,
)  # in a projection for one level: its function, its residual, a coarse one


def step_cost(matrix: ImageMatrix, vectors: int = USUAL_VECTORS - 1, rank: int = 1) -> int:
    """Return about the operations of one walker's step, with a guide of so many products of two sides."""
    rows, columns = matrix.shape
    on_images = max(columns, 16) * (rows * (15 * vectors + 12 * rank) + 60)
    return 15_000 + 300 * _pairs_of_sites(matrix) + 10 * rank * sum(map(_minors, matrix.sides)) + on_images


def projection_bytes(matrix: ImageMatrix, walkers: int = USUAL_WALKERS, vectors: int = USUAL_VECTORS) -> int:
    """Return about the memory of one thread's projection."""
    (rows, columns), sides = matrix.shape, matrix.sides
    amplitudes = 4 * (columns + LANES) * ((rows * vectors + 8) * (walkers + 1) + rows)
    tables = sum(own.count * (60 * LANES + 30 * len(own.particles) ** 2) for own in sides)
    halves = sum(
        own.count / math.factorial(len(own.particles) // 2) ** (own.dimensions - 1) * _subsets(own)
        for own in sides
    )
    return int(amplitudes + tables + 16 * LANES * halves + 80 * LANES * _pairs_of_sites(matrix))


def _pairs_of_sites(matrix: ImageMatrix) -> int:
    d, signs = matrix.rows.dimensions, 1 + matrix.rows.signed
    sites = [(signs * len(own)) ** d for own in matrix.groups]
    within = sum((signs**2 * len(own) * (len(own) - 1)) ** d // 2 for own in matrix.groups)
    return sum(sites) + within + sum(a * b for a, b in combinations(sites, 2))


def _subsets(side: Side) -> int:
    return max((math.comb(len(own), len(own) // 2) for own in side.groups), default=0)


def _minors(side: Side) -> int:
    return side.count // len(side.flips) * _subsets(side)
