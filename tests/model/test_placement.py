"""A pasted geometry is centred and aligned inside, and nothing that the user sees moves with it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.helpers import assert_agrees, electrons, problem_of, simulate, until

TRIANGLE = [[np.cos(angle), np.sin(angle), 0] for angle in np.arange(3) * 2 * np.pi / 3]
GEOMETRIES = {
    "atom": ([2], [[0, 0, 0]], 3),
    "like pair": ([1, 1], [[0, 0, 1], [0, 0, -1]], 3),
    "unlike pair": ([3, 1], [[0, 0, 0], [0, 0, 3]], 2),
    "triangle": ([1, 1, 1], TRIANGLE, 2),
    "square": ([1] * 4, [[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]], 3),
    "tetrahedron": ([1] * 4, [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], 2),
}


def nuclei_at(charges, positions):
    return [{"charge": q, "position": list(map(float, x))} for q, x in zip(charges, positions, strict=True)]


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_pasted_geometry_keeps_its_mirrors_and_its_potential(name):
    charges, positions, mirrors = GEOMETRIES[name]
    pasted = (Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(positions) + [2, -1, 0.5]).round(6)
    system = {"particles": {"charge": -1}, "nuclei": nuclei_at(charges, pasted)}
    problem = problem_of({"system": system, "method": {"mirrors": "full"}})
    assert len(problem.group.symmetries) == 2**mirrors

    point, distance = np.array([1.0, 0.2, -0.4]), np.linalg.norm
    inner = problem.frame.from_users([point])[:, None]
    repulsion = sum(
        charges[i] * charges[j] / distance(pasted[i] - pasted[j])
        for i in range(len(charges))
        for j in range(i)
    )
    attraction = np.dot(charges, 1 / distance(pasted - point, axis=1))
    assert problem.hamiltonian.exact(inner) == pytest.approx(repulsion - attraction, rel=1e-5)
    assert problem.hamiltonian.field(problem.frame.formula("x + 10*y + 100*z", (), ""))(
        inner
    ) == pytest.approx(-37)
    assert problem.frame.describe(inner[:, 0]) == "x = 1, y = 0.2, z = -0.4"


def test_a_frame_that_is_as_good_is_left_alone():
    for charges, positions, _ in list(GEOMETRIES.values())[:-1]:
        assert not problem_of(
            {"system": {"particles": {"charge": -1}, "nuclei": nuclei_at(charges, positions)}}
        ).notes


def test_a_formula_that_breaks_the_symmetry_holds_the_frame():
    system = {"particles": {"charge": -1}, "nuclei": nuclei_at([1], [[1, 0, 0]]), "potential": "r^2"}
    assert not problem_of({"system": system}).frame.placement.moved


def test_parities_and_observables_are_in_the_users_frame():
    system = {"particles": {"charge": -1}, "nuclei": nuclei_at([2], [[3, -1, 2]])}
    observables = {"x": "x", "along": "(y + 1)^2"}
    result = simulate(
        system,
        until(2e-3, walkers=4096, observable_errors={"along": 0.15}),
        state={"parity": {"y": "odd"}},
        observables=observables,
    )
    assert_agrees(result.energy, result.error, -0.5, 2e-3)
    assert result.parity == {"x": "even", "y": "odd", "z": "even"}
    for name, value, largest_error in (("x", 3, 0.05), ("along", 4.5, 0.15)):
        assert_agrees(
            result.observables[name]["mean"], result.observables[name]["error"], value, largest_error, 1e-12
        )


@pytest.mark.parametrize(
    ("particles", "noted"),
    [
        ([{"count": 3, "charge": -1}], True),
        (electrons("symmetric", count=3), True),
        ([*electrons(), {"charge": -1}], False),
        (electrons("symmetric"), False),
    ],
)
def test_electrons_that_need_a_third_spin_get_a_note(particles, noted):
    problem = problem_of({"system": {"particles": particles, "nuclei": {"charge": 3}}})
    assert any("not the state of an atom" in note for note in problem.notes) == noted
