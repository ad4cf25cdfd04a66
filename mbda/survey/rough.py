"""Which terms have structure at or below the step, and the two-body problem that each of them poses."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbda.action.pair_action import KNOWN, RoughTerm, windows_around
from mbda.action.two_body import TwoBodyProblem
from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr
from mbda.model.assembly import MOST_WRITTEN_OUT
from mbda.model.coordinate import CONSTANT, Coordinate
from mbda.model.field import Field, same, typical_size
from mbda.model.frame import Frame, bits_of
from mbda.model.hamiltonian import Hamiltonian, coordinate_of
from mbda.model.profile import Profile
from mbda.survey.scales import Scales

WIDEST_WINDOWS = 3000  # in the length of a step. A term that is rough over more is left to a smaller step.
FARTHEST = 1e9  # likewise, from zero. Further out, rounding would spoil a mesh.


class Family(NamedTuple):
    """Terms that share one two-body problem."""

    members: list[Coordinate]
    profile: Profile  # with any charges that act in the same coordinate
    typed: Profile | None  # without them; None for charges that are rough by themselves
    momentum: int


def families_of(hamiltonian: Hamiltonian, odd: Sequence[int]) -> list[Family]:
    """Group the terms into families, for a state that changes sign under the `odd` reflections."""
    frame, system = hamiltonian.frame, hamiltonian.system
    impenetrable = (system.dimensions, system.interaction) == (1, "coulomb")
    charges: dict[Coordinate, Expr] = defaultdict(lambda: ZERO)
    for pair in hamiltonian.coulomb_pairs if hamiltonian.terms or impenetrable else ():
        if pair.coordinate in hamiltonian.terms or (impenetrable and not pair.kept_apart):
            charges[pair.coordinate] += hamiltonian.shape_of(pair)

    # Particles that the config does not call identical may each be held differently by the rest.
    kinds = [
        first if group.exchange or len(hamiltonian.terms) > MOST_WRITTEN_OUT else first + i
        for first, group in frame.groups
        for i in range(group.count)
    ]
    groups = defaultdict(list)
    for coordinate in {**hamiltonian.terms, **charges}:
        involved = tuple(kinds[k // frame.dimensions] for k, _ in coordinate.forms[0] if k != CONSTANT)
        key = hamiltonian.terms.get(coordinate, ZERO), charges.get(coordinate, ZERO), len(coordinate.forms)
        own = momentum_of(coordinate, frame, odd), coordinate.mass(frame.cartesian_masses), involved
        axis = None if coordinate.radial else coordinate.forms[0][0][0] % frame.dimensions
        groups[(*key, *own, axis)].append(coordinate)

    profiles: dict[tuple[Expr, float, bool], Profile] = {}

    def profile(shape: Expr, mass: float, folded: bool) -> Profile:
        if (key := (shape, mass, folded)) not in profiles:
            profiles[key] = Profile(shape, hamiltonian.exact.values, mass, folded, hamiltonian.region.unit)
        return profiles[key]

    families = []
    for (shape, charge, size, momentum, mass, *_), members in groups.items():
        if size == 1 and momentum and not _is_even(profile(shape + charge, mass, False)):
            momentum = 0
        folded = size > 1 or momentum > 0
        typed = None if impenetrable and charge != ZERO and not momentum else profile(shape, mass, folded)
        families.append(Family(members, profile(shape + charge, mass, folded), typed, momentum))
    return families


def rough_terms(families: Sequence[Family], scales: Scales, time_step: float) -> list[RoughTerm]:
    """Return the families that have structure at or below this time step, where walkers can go."""
    hamiltonian = scales.hamiltonian
    cloud = hamiltonian.frame.to_cartesian @ scales.cloud(256, np.random.default_rng(10))
    found = []
    for family in families:
        visited = np.concatenate(
            [member.value(cloud) for member in family.members[:: len(family.members) // 8 + 1]]
        )
        visited = np.abs(visited) if family.profile.folded else visited
        if (family.typed or family.profile).rough_places(time_step, visited).size:
            found.append((family, family.profile.rough_places(time_step, visited)))
    found = [(family, places) for family, places in found if places.size]
    if not found:
        return []

    rough = {member for family, _ in found for member in family.members}
    rest, terms = hamiltonian.assembly.copy().field(*hamiltonian.typed_parts(without=rough)), []
    for family, places in found:
        first = family.members[0]
        problem = TwoBodyProblem(
            family.profile, len(first.forms) + 2 * family.momentum, *_surroundings(first, rest, scales)
        )
        has_pair_action = is_resolved(problem, places, time_step) and problem.collapse() is None
        terms.append(
            RoughTerm(
                family.members,
                problem,
                tuple(places.tolist()),
                has_pair_action,
                family.typed or family.profile,
            )
        )
    return terms


def is_resolved(problem: TwoBodyProblem, places: Array, time_step: float) -> bool:
    """Return whether a mesh for this time step can cover all of a term's rough `places`."""
    stride = (time_step / problem.profile.mass) ** 0.5
    width = sum(high - low for low, high in windows_around(places, KNOWN * stride, False))
    return bool(width < WIDEST_WINDOWS * stride and np.abs(places).max() < FARTHEST * stride)


def moved_to(coordinate: Coordinate, points: Array, vectors: Array, masses: Array) -> Array:
    """Move (K, n) Cartesian `points` until the coordinate's forms equal the (forms, n) `vectors`.

    They change as little as their (K,) masses allow.
    """
    rows, _ = coordinate.matrix(len(points))
    return points + (rows / masses).T * coordinate.mass(masses) @ (vectors - coordinate.vector(points))


def landmark_points(families: Sequence[Family], scales: Scales) -> Array:
    """Return (K, n) points on the terms' narrow features, which points drawn from a cloud would miss."""
    frame, random = scales.hamiltonian.frame, np.random.default_rng(11)
    found = [np.empty((frame.size, 0))]
    for family in families:
        profile = family.profile
        narrow = profile.finest < 1e-5 * scales.widths.max()
        # Not so near that the rounding of a position could show as a difference.
        nearest = np.maximum(profile.finest, 1e-5 * np.abs(profile.landmarks))[narrow, None]
        places = (
            profile.landmarks[narrow, None] + nearest * np.outer([-1, 1], 1.1 * 3.0 ** np.arange(10)).ravel()
        )[:8]
        for member in family.members[:: len(family.members) // 4 + 1] if places.size else ():
            directions = random.normal(size=(len(member.forms), places.size)) if member.radial else np.ones(1)
            cloud = frame.to_cartesian @ scales.cloud(places.size, random)
            vectors = directions / np.linalg.norm(directions, axis=0) * places.ravel()
            found.append(moved_to(member, cloud, vectors, frame.cartesian_masses))
    return frame.from_cartesian @ np.hstack(found)


def momentum_of(coordinate: Coordinate, frame: Frame, odd: Sequence[int]) -> int:
    """Return the least angular momentum that suits the exchanges and `odd` reflections of a coordinate.

    Only those that act on this coordinate alone count.
    """
    for group in frame.many_fermions:
        pair = {k // frame.dimensions for k, _ in coordinate.forms[0]}
        if len(pair) == 2 and pair <= set(group) and coordinate == coordinate_of(frame.separation(*pair)):
            return 1
    if not odd:
        return 0
    forms = [frame.converted(form) for form in coordinate.forms]
    if any(len(form) > 1 for form in forms):
        return 0
    own = [form[0][0] for form in forms]
    acting = [flips for flips in odd if not flips & ~bits_of(own)]
    choices = (bits_of(some) for count in range(len(own) + 1) for some in combinations(own, count))
    return next((c.bit_count() for c in choices if all((c & flips).bit_count() % 2 for flips in acting)), 0)


def _is_even(profile: Profile) -> bool:
    values = profile(profile.marks)
    return bool(same(values, profile(-profile.marks), typical_size(values)).mean() > 0.9)


def _surroundings(coordinate: Coordinate, rest: Field, scales: Scales) -> tuple[float, float]:
    """Return the slope at 0 and the curvature of the parabola that smooth terms make along a coordinate."""
    frame, count = rest.frame, len(coordinate.forms)
    half = scales.widths[:, :1] * np.random.default_rng(12).normal(size=(frame.size, 16))
    cloud = scales.centres[:, :1] + np.hstack([half, -half])
    values = coordinate.value(cloud)
    middle, reach = (
        (0.0, 1.3 * np.sqrt(np.mean(values**2))) if coordinate.radial else (values.mean(), 1.7 * values.std())
    )

    def mean_at(vector: Array) -> float:
        points = moved_to(coordinate, cloud, middle + vector[:, None], frame.cartesian_masses)
        return float(rest(frame.from_cartesian @ points).mean())

    with np.errstate(all="ignore"):
        ahead, behind = (
            np.mean([mean_at(side * reach * axis) for axis in np.eye(count)]) for side in (1, -1)
        )
        curvature = (ahead + behind - 2 * mean_at(np.zeros(count))) / reach**2
    stiffness = curvature / coordinate.mass(frame.cartesian_masses) / scales.fastest**2
    if not 1e-10 < stiffness < 10:  # nothing holds it, or something that is no parabola
        return 0.0, 0.0
    slope = 0.0 if coordinate.radial else (ahead - behind) / (2 * reach) - curvature * middle
    return float(f"{slope:.8g}") * (abs(slope) > 1e-9 * curvature * reach), float(f"{curvature:.8g}")
