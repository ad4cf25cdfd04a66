"""Backflow: orbitals are taken at places that the other particles shift (Feynman and Cohen).

That moves the nodes, and mends the cusp of each pair's odd partial wave. It keeps every symmetry.
"""

from collections.abc import Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, paired_total, symbol, total
from mbda.model.frame import Frame, length, squared

PAIR_POWERS, INNER_POWERS, OWN_POWERS = (1, 2, 3, 5), (1, 2, 4), (0, 1, 2, 4)  # of a falling function


def centred_coordinates(frame: Frame, centring: Array) -> tuple[Expr, ...]:
    """Return the K coordinates less any free centre of mass, in which each has a share `centring`."""
    shares, d = centring.tolist(), frame.dimensions
    centres = [total(shares[k] * symbol(frame.names[k]) for k in frame.along(axis)) for axis in range(d)]
    return tuple(symbol(q) - centres[k % d] for k, q in enumerate(frame.names))


def backflow_coordinates(
    frame: Frame, centred: Sequence[Expr], kinds: Sequence[range], cloud: Array
) -> tuple[tuple[Expr, ...], list[str]]:
    """Return the K shifted coordinates, scaled to a (K, n) cloud, and their parameters, which start at 0."""
    places = np.array(centred).reshape(-1, frame.dimensions)
    points = cloud.reshape(len(places), frame.dimensions, -1)
    spacing = float(np.median(np.sort(np.linalg.norm(points - points[0], axis=1), axis=0)[2]))
    radius = float(np.median(np.linalg.norm(points - points.mean(axis=0), axis=1)))
    # Sets that are alike in all but name, as the two spins are, share their parameters.
    sorts = [(frame.particles[own[0]].mass, frame.particles[own[0]].charge, len(own)) for own in kinds]
    kind_of, names = {i: n for n, own in enumerate(kinds) for i in own}, dict[str, None]()

    def series(name: str, falling: Expr, powers: Sequence[int]) -> Expr:
        names.update(dict.fromkeys(own := [f"backflow {name} {power}" for power in powers]))
        return total(symbol(one) * falling**power for one, power in zip(own, powers, strict=True))

    moved = []
    for i, place in enumerate(places):
        sort, outer, inner = sorts.index(sorts[kind_of[i]]), list[Array](), list[Array]()
        for j in (j for j in range(len(places)) if j != i):
            offset = np.array([frame.expression(form) for form in frame.separation(i, j)])
            name = f"{sort} {sorts.index(sorts[kind_of[j]])} {kind_of[i] == kind_of[j]}"
            falling, away = spacing / (length(offset) + spacing), offset if i < j else -offset
            outer.append(away * series(name, falling, PAIR_POWERS))
            inner.append(away * series(f"inner {name}", falling, INNER_POWERS))
        stretch = 1 + series(f"{sort}", radius / (length(place) + radius), OWN_POWERS)
        inside = 1 / (1 + squared(place) / radius**2)
        each = zip(place, np.transpose(outer), np.transpose(inner), strict=True)
        moved += [x * stretch + paired_total(list(a)) + inside * paired_total(list(b)) for x, a, b in each]
    return tuple(moved), list(names)
