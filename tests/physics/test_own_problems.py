"""Tables, masses by axis, every scale of units, and the odd states of free systems."""

from pathlib import Path

import numpy as np
import pytest

import mbda
from benchmarks.publish import shipped
from tests import exact
from tests.exact import MEV
from tests.helpers import (
    assert_agrees,
    assert_energy,
    assert_levels,
    assert_same_bits,
    fermions,
    long,
    problem_of,
    simulate,
)


def solved(system, target, **sections):
    return mbda.run({"system": system, "run": {"target_error": target, "seed": 1}, **sections}, threads=1)


def tabulated(function, points):
    return {"v": {"table": np.column_stack([points, function(points)])}}


def test_a_table_with_units_repeats_from_its_result_and_notices_an_edit():
    rows = shipped("hydroxyl")["functions"]["v"]["table"]
    Path("oh.csv").write_text(Path(rows).read_text())
    config, edited = shipped("hydroxyl"), {"functions.v.table": "oh.csv"}
    result = mbda.run(config, overrides=edited, output="oh.h5")
    assert_energy(
        result, exact.ENERGIES["hydroxyl"], 0.01 * exact.WAVENUMBER, known_to=5e-4 * exact.WAVENUMBER
    )

    Path("oh.csv").write_text(Path(rows).read_text().replace("\n3.000,", "\n3.001,"))
    with pytest.raises(mbda.InputError, match=r"functions.v.table: has changed: it has the row \[3.001,"):
        mbda.run(config, overrides=edited, output="oh.h5", resume=True)
    Path("oh.csv").unlink()
    assert mbda.run(mbda.load("oh.h5").config).energy == result.energy


@pytest.mark.validation
def test_a_narrow_feature_of_a_table_gets_a_pair_action():
    def potential(x):
        return x**2 / 2 + 300 * np.exp(-(((x - 0.37) / 0.001) ** 2))

    points = np.unique(np.append(np.linspace(-7, 7, 57), 0.37 + np.linspace(-0.008, 0.008, 161)))
    result = solved({"dimensions": 1, "potential": "v(x)"}, 1e-4, functions=tabulated(potential, points))
    assert result.scaled_terms == 1
    known = exact.on_mesh(potential, exact.graded_edges(-7, 7, [0.37]), 1)[2]
    assert_energy(result, known, 1e-4, known_to=1e-5)


@pytest.mark.parametrize("psi", ["auto", "none"])
def test_going_beyond_a_table_is_flagged_only_where_it_matters(psi):
    def kinds(reach, formula="v(x)"):
        functions = tabulated(lambda x: x**2 / 2, np.linspace(-reach, reach, 41))
        system, run = {"dimensions": 1, "potential": formula}, {"walkers": 2048, "duration": 40}
        return simulate(system, run, functions=functions, trial={"psi": psi}).warning_kinds

    assert "table" in kinds(1.7)
    assert kinds(6) == kinds(1.7, "v(x) * step(1.7 - abs(x)) + x^2/2 * step(abs(x) - 1.7)") == []


@pytest.mark.slow
def test_levels_and_averages_from_a_table_and_a_warning_for_those_that_reach_its_ends():
    config = {"system": {"dimensions": 1, "potential": "v(x)"}, "observables": {"size": "x^2"}}
    config |= {"state": {"levels": 3}, "run": {"target_error": 1e-4, "seed": 1}}
    wide, short = (
        mbda.run(config | {"functions": tabulated(lambda x: x**2 / 2, np.linspace(-reach, reach, 401))})
        for reach in (7, 2.8)
    )
    assert_levels(wide, [0.5, 1.5, 2.5], 1e-4)
    assert_agrees(wide.observables["size"]["mean"], wide.observables["size"]["error"], 0.5, 1e-3)
    assert "table" in short.warning_kinds


def test_a_coarse_table_gets_a_note_and_a_run_with_one_resumes():
    functions = tabulated(lambda x: np.cosh(x), np.linspace(-5, 5, 15))
    config = {"system": {"dimensions": 1, "potential": "v(x)"}, "functions": functions}
    config["run"] = {"walkers": 1024, "time_step": 0.02, "duration": 100, "seed": 1}
    whole = mbda.run(config, output="whole.h5")
    (note,) = (note for note in whole.notes if note.startswith("Interpolating"))
    shift = abs(whole.energy - exact.on_grid(np.cosh, [1], 6, 80)[0][0])
    assert shift / 3 < float(note.split("about ")[1].split()[0]) < 3 * shift
    Path("parts.h5").write_bytes(Path("whole.h5").read_bytes())
    for name, durations in (("whole.h5", [140]), ("parts.h5", [120, 140])):
        for duration in durations:
            mbda.run(config, output=name, resume=True, overrides={"run.duration": duration})
    assert_same_bits("whole.h5", "parts.h5")


@pytest.mark.parametrize(("masses", "parity"), [([0.1, 1], {}), long([0.19, 0.19, 0.92], {"z": "odd"})])
def test_a_donor_with_a_mass_for_each_axis(masses, parity):
    system = {"dimensions": len(masses), "particles": {"mass": masses, "charge": -1}, "dielectric": 11.4}
    result = solved(system | {"nuclei": {"charge": 1}}, 0.02 * MEV, state={"parity": parity})
    known = exact.anisotropic(lambda r: -1 / (11.4 * r), masses, 1500, bool(parity))
    assert_energy(result, known, 0.02 * MEV, known_to=1e-4 * MEV)


def test_unequal_axes_are_not_taken_for_equal_in_a_round_trap():
    """The pair's one quantum goes to the heavy axis."""
    system = {"dimensions": 2, "particles": fermions(2, mass=[1, 4]), "external": "r^2/2", "pair": "r^2/4"}
    result = solved(system, 1e-4)
    assert result.parity == {"x": "even", "y": "odd"}
    assert_energy(result, 0.75 + 2**0.5 * (0.5 + 0.75), 1e-4, known_to=1e-9)


def test_the_vacuum_screening_length_is_divided_by_the_dielectric_constant():
    system = shipped("mos2_exciton")["system"] | {"dielectric": 4.5}
    other = {key.replace("screening", "vacuum_screening"): value for key, value in system.items()}
    for own, known, said in (
        (system, -77.90, "not divided"),
        (other, -187.80, "vacuum_screening_length over"),
    ):
        result = solved(own, 0.01 * MEV)
        assert_energy(result, known * MEV, 0.01 * MEV, known_to=0.005 * MEV)
        assert said in " ".join(result.notes)
    with pytest.raises(mbda.InputError, match="Keep one"):
        problem_of({"system": system | other})


def barrier(x):
    return x**2 / 2 + 300 * np.exp(-(((x - 0.3) / 0.001) ** 2))


SCALED = {
    "barrier": (
        {"dimensions": 1, "potential": "E * ((x/L)^2/2 + 300*exp(-((x/L - 0.3)/0.001)^2))"},
        lambda: exact.on_mesh(barrier, exact.graded_edges(-7, 7, [0.3]), 1)[2],
    ),
    "box": ({"dimensions": 1, "potential": "wall(abs(x/L - 3) - 1)"}, lambda: np.pi**2 / 8),
    "H2+": (
        {"nuclei": [{"charge": 1, "position": [x, 0, 0]} for x in ("L", "3*L")], "dielectric": "1/(E*L)"},
        lambda: -0.6026342,
    ),
}
SCALES = [("barrier", -10, 0), ("H2+", 10, 0), ("box", 0, 20)]
ALL_SCALES = [
    (name, *pair) for name in SCALED for pair in [(n, 0) for n in range(-10, 11, 4)] + [(0, -20), (5, 9)]
]


@pytest.mark.parametrize(
    ("name", "length", "mass"),
    SCALES + [long(*one) for one in ALL_SCALES if one not in SCALES],
)
def test_the_answer_is_the_same_at_every_scale(name, length, mass):
    system, known = SCALED[name]
    unit = 10.0 ** (-mass - 2 * length)
    system = system | {"particles": {"mass": 10.0**mass, "charge": -1}}
    result = solved(system, 2e-4 * unit, parameters={"L": 10.0**length, "E": unit})
    assert_energy(result, known() * unit, 2e-4 * unit, known_to=1e-5 * unit)


@pytest.mark.validation
def test_the_triton_in_nuclear_and_reduced_units():
    formula = "144.86 * exp(-(r / 0.82)^2) - 83.34 * exp(-(r / 1.6)^2)"
    reduced = solved({"particles": {"count": 3, "mass": 1 / 41.47}, "pair": formula}, 1e-3)
    nuclear, size = mbda.run(shipped("triton"), overrides={"run.seed": 2}), 1e9 * MEV
    assert_energy(nuclear, -8.46 * size, 1e-3 * size, known_to=0.005 * size)
    assert_agrees(
        nuclear.energy / size, np.hypot(nuclear.error / size, reduced.error), reduced.energy, 1.5e-3
    )


BOSONS = {"count": 3, "exchange": "symmetric"}
# With springs between all: the particles, the dimensions, the parities, and the energy.
ODD = {
    "unlike": ([{}, {"mass": 2}], 1, "odd", 1.5 * 1.5**0.5),
    "beside a pair": ([BOSONS | {"count": 2}, {"mass": 5}], 1, "odd", (3**0.5 + 3 * 1.4**0.5) / 2),
    "three bosons": (BOSONS, 1, "odd", 4 * 3**0.5),
    "three fermions": (fermions(3), 1, "even", 7 * 3**0.5),
    "f wave": (fermions(2), 3, "odd odd", 4.5 * 2**0.5),
    "three alike": ({"count": 3}, 2, "odd", 3 * 3**0.5),
    "bosons in a plane": (BOSONS, 2, "odd even", 5 * 3**0.5),
}


@pytest.mark.parametrize("name", [n if i < 3 else long(n) for i, n in enumerate(ODD)])
def test_the_parity_of_a_free_system_is_that_of_its_internal_motion(name):
    particles, dimensions, parities, known = ODD[name]
    state = {"parity": dict(zip("xyz", parities.split(), strict=False))}
    result = solved({"dimensions": dimensions, "particles": particles, "pair": "r^2/2"}, 1e-4, state=state)
    assert_energy(result, known, 1e-4, known_to=1e-9)


def test_the_2p_state_of_a_free_atom_is_sign_free_with_no_trial_function():
    system = {"particles": [{"charge": -1}, {"charge": 1, "mass": 3}]}
    result = simulate(system, {"walkers": 2048, "duration": 800}, state={"parity": {"z": "odd"}})
    assert result.sign_free and result.domain == "x1 >= x2, y1 >= y2, z1 >= z2"
    assert_energy(result, -0.75 / 8, 1.2e-3)


def test_states_that_a_free_system_cannot_have_are_refused():
    system, state = (
        {"dimensions": 1, "particles": BOSONS | {"count": 2}, "pair": "r^2"},
        {"parity": {"x": "odd"}},
    )
    with pytest.raises(mbda.InputError, match="no state has all"):
        problem_of({"system": system, "state": state})
    with pytest.raises(mbda.InputError, match="trial.psi: depends on the centre of mass"):
        problem_of(
            {"system": system | {"particles": [{}, {}]}, "state": state}, trial__psi="x1*exp(-x1^2-x2^2)"
        )
