"""Classes that a rotation or a relabelling makes degenerate, which no comparison could tell apart."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mbda.arrays import Array
from mbda.model.field import difference
from mbda.model.frame import Frame
from mbda.problem import Problem
from mbda.symmetry.flips import chi
from mbda.vmc.candidate import Candidate

ANGLES = (0.23, 0.39, 0.78)  # between them, they turn any low angular momentum well out of its class
LEAST_SHARE = 0.2
MOST_SYMMETRIES = 64


def without_partners(problem: Problem, candidates: list[Candidate]) -> list[Candidate]:
    """Leave out each candidate that, once turned, lies partly in an earlier one's class. It is no lower."""
    few = len({own.label for own in candidates}) > 1 and len(problem.group.symmetries) <= MOST_SYMMETRIES
    turns, kept = list(_turns(problem)) if few else [], list[Candidate]()
    for own in candidates:
        others = {other.label for other in kept} - {own.label}
        if not any(_share(problem, own, turn, label) > LEAST_SHARE for label in others for turn in turns):
            kept.append(own)
    return kept


def _turns(problem: Problem) -> Iterator[Array]:
    """Yield (K, K) matrices that leave the Hamiltonian unchanged."""
    frame, probes = problem.frame, problem.survey.probes[:, :256]
    for matrix in (*_rotations(frame), *_relabellings(frame)):
        turn = frame.from_cartesian @ matrix @ frame.to_cartesian
        if (
            frame.keeps_masses(matrix)
            and difference(problem.hamiltonian.exact, probes, turn @ probes) is None
        ):
            yield turn


def _rotations(frame: Frame) -> Iterator[Array]:
    for plane in combinations(range(frame.dimensions), 2):
        for angle in ANGLES:
            turn = np.eye(frame.dimensions)
            turn[np.ix_(plane, plane)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            yield frame.on_all(turn)


def _relabellings(frame: Frame) -> Iterator[Array]:
    """Yield swaps of particles that have no exchange symmetry."""
    loners = [i for i, particle in enumerate(frame.particles) if not particle.exchange]
    for i, j in combinations(loners[:8], 2):
        yield frame.to_cartesian @ frame.swap(i, j) @ frame.from_cartesian


def _share(problem: Problem, candidate: Candidate, turn: Array, label: int) -> float:
    """Return the share of the turned function that lies in a class."""
    frame, symmetries = problem.frame, problem.group.symmetries
    points = np.linalg.inv(turn) @ frame.from_cartesian @ candidate.crude.drawn(128)
    values = candidate.crude.psi(np.tensordot(turn, frame.signs(symmetries)[:, :, None] * points[:, None], 1))
    return float(np.mean((chi(label, symmetries) @ values / len(values)) ** 2 / np.mean(values**2, axis=0)))
