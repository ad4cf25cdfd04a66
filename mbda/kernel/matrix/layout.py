"""What the image-vectorised step reads and writes. `symmetry.matrix` explains sides and sites.

Lanes hold walkers for all that grows with one side alone, and columns for all that grows with both. A *slab*
is one tile of columns of one walker, and has the rows of each of its vectors of amplitudes in turn.
"""

from typing import NamedTuple

from mbda.arrays import Array

MOST_ELEMENTS = 128  # that count in one chamber and one step
FINE, COARSE, GUIDE = range(3)  # the two walks of a correlated pair, and the guide: each has factors
# The rows of a walker's state. Its amplitudes and its guide are stored at a size near 1, with the log of the
# rest apart. The first and the third are a row for each walk.
LOG_WEIGHT, NORM, LOG_SCALE, OVERLAP, SQUARES, DENSITY, POSITION = 0, 2, 4, 5, 6, 7, 8


class Side(NamedTuple):
    """The rows of the matrix, or its columns."""

    images: int  # that are stored
    first: int  # of its places in `Work.along`
    first_chamber: int  # among those of both sides
    chambers: Array  # (any, 4): the first coordinate, the count, the first wall, and the sign of a swap
    moves: Array  # (walls, images before flips are left out)
    sites: Array  # (images, particles), counted within the side
    terms: Array  # (images, any): the slots of the terms among its own particles
    minors: int  # where the guide's determinants begin, with `rank` of them for each image


class Halves(NamedTuple):
    """The sites of each row, as two halves that many rows share."""

    sites: Array  # (halves, any), filled up with a site whose factor is 1
    starts: Array  # (first halves + 1,) into `rows`
    rows: Array  # (rows, 2): a row that has that first half, and its second


class Terms(NamedTuple):
    """The one- and two-body terms, on every site and pair of sites. Those of one kind share programs."""

    interpreter: int
    bytecode: Array
    programs: Array  # (kinds, 3) places in that, of V in each walk, and of U with its gradient
    kinds: Array  # (kinds, 3): the first and the last entry, and how many of them an image has
    entries: Array  # (any, 3): a slot, and two sites
    sites: Array  # (sites, d) coordinates: from 1, and with a sign
    site_tiles: int  # of the rows' sites. The first slots are (columns' sites, site tiles, lanes).
    between: int  # how many slots those are


class Minors(NamedTuple):
    """The guide's determinants on each side, by Laplace's expansion in halves. Minor 0 is the number 1."""

    orbitals: Array  # (groups, 5): a program, its first and last site, its outputs, and their first minor
    joins: Array  # (any, 4): the first and last node, and the first and last sum, of each
    nodes: Array  # (any, 3): where the minors of some sites begin, and those of their two halves
    sums: Array  # (any + 1,) into `products`
    products: Array  # (any, 2) minors of the two halves
    coefficients: Array  # (any,)
    functions: Array  # (rank,) to which each product of a row's and a column's determinant belongs


class Rules(NamedTuple):
    """All that the step needs. There are K coordinates."""

    time_step: float
    stride: int  # free steps to each potential step of the coarse walk
    spread: Array  # (K,) the standard deviation of a free step
    centring: Array  # (K,) each coordinate's share in a free centre of mass, or 0
    signed: bool
    least_share: float  # below which a share is rounded at random
    characters: Array  # (flips,)
    rows: Side
    columns: Side
    halves: Halves
    terms: Terms
    minors: Minors


class Leg(NamedTuple):
    """What one call is to do: draw images, or else walk. With no steps, it starts from the guide."""

    normals: Array  # (steps, tiles, K, lanes)
    done: int  # steps before these
    vectors: Array  # (3,) where those of each walk begin, and where the last one ends
    shares: Array  # (1 + vectors,) in the odds of an image: of the guide alone, and then of each vector
    uniforms: Array  # (walkers,) for drawing images
    key: Array  # (1,) the state of the random numbers for rounding


class Walkers(NamedTuple):
    """A population, and the images that were last drawn for it."""

    states: Array  # (tiles, POSITION + 2 K, lanes). The drift follows the position.
    amplitudes: Array  # (walkers, slabs, vectors times rows, lanes)
    images: Array  # (walkers, draws, 2): a row and a column
    chances: Array  # (walkers, draws): how often each was expected


class Work(NamedTuple):
    """Scratch space, in single precision from `factors` to `heights`. Unless said, lanes hold walkers."""

    previous: Array  # (K, lanes)
    places: Array  # (sites times d, lanes)
    gradient: Array  # likewise
    logs: Array  # (entries, lanes)
    scratch: Array
    factors: Array  # (3, slots, lanes)
    between: Array  # (3, slots, lanes), with the rows' sites in lanes
    slopes: Array  # (entries times 2 d, lanes) of U
    marginals: Array  # (2, slots, lanes): each term's part of the overlap, as in `factors` and `between`
    minors: Array  # (2, any, lanes): each one, and the overlap's derivative in it
    orbital_slopes: Array  # (orbitals' minors times d, lanes)
    along: Array  # (3 + 2 rank, images of both sides, lanes): factors, determinants, and derivatives in those
    across: Array  # (3 + 2 rank, columns, lanes), with columns in lanes
    by_column: Array  # (lanes, lanes), with sites in lanes. From here on, they hold columns.
    by_site: Array  # (sites + 1, lanes)
    by_half: Array  # (4, halves, lanes): three factors, and a part of the overlap
    by_row: Array  # (rank, rows, lanes)
    spares: Array  # (2, images of the larger side, lanes)
    heights: Array  # (slabs, rows, lanes)
    of_rows: Array  # (3 + rank, rows): the first of `along`, for the walker in hand
    counts: Array  # (chambers,) of the elements that count in this step
    shares: Array  # (chambers, elements)
    reached: Array  # (chambers, elements, images)
    elements: Array  # (elements, 2) of the chamber in hand: a parent and a wall
    points: Array  # (2 + elements, largest group): the old position, and the new one under each element
    totals: Array  # (1 + vectors,)
