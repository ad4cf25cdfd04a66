"""Whole runs with the image-vectorised step."""

import numpy as np
import pytest

import mbda
from benchmarks.publish import CONFIGS
from mbda.config.reader import read_settings
from mbda.parallel.control import Control, Stop
from mbda.parallel.ranks import Ranks
from mbda.spectrum.plan import make_spectrum_plan
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.species_run import SpeciesRun
from mbda.storage import hdf5
from tests.helpers import (
    assert_agrees,
    assert_energy,
    assert_same_bits,
    command,
    command_json,
    long,
    on_springs,
    ranks,
    set_options,
)


@pytest.mark.usefixtures("crude")
@pytest.mark.parametrize(("trap", "target"), [(1.0, 0.02), long(0.0, 0.005)])
@pytest.mark.slow
def test_projection_mends_poor_functions_and_their_properties(trap, target):
    """The stiffness is a parameter, so the exact energies at two others give its derivative."""
    system, energy = on_springs((3, 3), 2, trap)
    slope = np.diff([on_springs((3, 3), 2, trap, 0.2 + step)[1] for step in (-1e-4, 1e-4)])[0] / 2e-4
    config = {
        "system": system | {"pair": "k * r^2 / 2"},
        "parameters": {"k": 0.2},
        "derivatives": {"slope": "parameters.k"},
        "run": {"target_error": target, "observable_errors": {"slope": 0.2}, "seed": 1},
    }
    result = mbda.run(config)
    assert_energy(result, energy, target)
    assert_agrees(result.derivatives["slope"]["mean"], result.derivatives["slope"]["error"], slope, 0.2)
    assert result.images == 36 and result.mean_sign > 0.9
    assert result.variational_energy["mean"] > energy + 5 * target


@pytest.mark.usefixtures("crude")
@pytest.mark.slow
def test_a_stopped_round_keeps_the_projections_that_it_has_finished(monkeypatch):
    config = {"system": on_springs((3, 2), 2)[0], "run": {"duration": 30, "walkers": 32, "seed": 1}}
    mbda.run(config, output="whole.h5", threads=2)
    projected, made = SpeciesRun.projected, []

    def counted(self, projector, schedule, chains, *rest):
        if len(made) == 70:
            made.append(None)
            raise KeyboardInterrupt
        made.extend(chains)
        return projected(self, projector, schedule, chains, *rest)

    def write(path, record, write=hdf5.write):
        write(path, record) if len(made) >= 70 else None

    monkeypatch.setattr(SpeciesRun, "projected", counted)
    monkeypatch.setattr(hdf5, "write", write)
    monkeypatch.setattr("mbda.jobs.spectrum_driver.SAVING_SHARE", 1e9)
    with pytest.raises(KeyboardInterrupt):
        mbda.run(config | {"output": {"checkpoint_seconds": 1e-9}}, output="parts.h5", threads=1)
    resumed = mbda.run(config, output="parts.h5", resume=True, threads=2)
    assert made[71] == 6 and len(made) - 1 >= resumed.restarts["count"] > 70
    assert_same_bits("whole.h5", "parts.h5")


@pytest.mark.slow
def test_ranks_share_the_projections_and_change_no_sum():
    job = "run", CONFIGS / "dot_6.toml", *set_options({"run.target_error": 5e-3, "run.walkers": 16})
    alone, shared = command_json(*job, "-o", "a.h5"), command_json(*job, "-o", "b.h5", launcher=ranks(2))
    assert shared["ranks"] == 2 and shared["images"] == 36 and shared["energy"] == alone["energy"]


@pytest.mark.usefixtures("crude")
@pytest.mark.slow
def test_each_of_very_many_workers_gets_a_chain(monkeypatch):
    system, energy = on_springs((3, 3), 2)
    monkeypatch.setattr(Ranks, "everyone", lambda _, own: [200 if isinstance(own, int) else own])
    result = mbda.run({"system": system, "run": {"target_error": 0.03, "walkers": 16, "seed": 1}})
    assert_energy(result, energy, 0.03)
    assert result.restarts["count"] % 256 == 0


def test_check_states_the_memory_and_the_time_of_twelve_electrons():
    found = mbda.check(CONFIGS / "dot_12.toml")
    assert found.images == 720**2 and 16 * 3 * 4 * 720**2 < found.memory_bytes < 2e8
    assert 30 < found.seconds_per_round < 1000
    assert "518,400 with mirrors exchange" in command("check", CONFIGS / "dot_12.toml")[0]


@pytest.mark.slow
def test_averages_among_spins_in_a_trap_off_the_origin():
    """Its Jastrow factor has one-body terms inside those of pairs. The virial theorem gives the average."""
    system = {"particles": {"count": 5, "spin": 0.5}, "external": "((x - 3)^2 + y^2)/2", "pair": "0.3*r^2"}
    config = {
        "system": system | {"dimensions": 2},
        "state": {"spin": 1.5, "parity": {"y": "even"}},
        "observables": {"squared": "r12^2"},
        "run": {"target_error": 0.01, "observable_errors": {"squared": 0.008}, "seed": 1},
    }
    found = mbda.run(config).observables["squared"]
    assert_agrees(found["mean"], found["error"], 2.0, 0.008)


@pytest.mark.slow
def test_a_level_with_a_poor_function_is_not_passed_over():
    """Three quanta of the centre of mass along x lie just below one along y, but their function above."""
    system = on_springs((3, 3), 2, stiffness=1.0)[0] | {"external": "(0.4^2*x^2 + 1.23^2*y^2)/2"}
    config = {"system": system, "state": {"levels": 4}, "run": {"target_error": 0.01, "seed": 1}}
    plan = make_spectrum_plan(SpectrumProblem(read_settings(config)), Control(2, Stop()))
    assert "x odd, y even: 2 of" in plan.decisions[0]["choice"]
