"""Real processes, killed at awkward times."""

import json
import resource
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import mbda
from benchmarks.publish import ROOT
from tests import exact
from tests.helpers import (
    assert_agrees,
    assert_same_bits,
    command,
    datasets,
    finish,
    set_options,
    start,
    wait_until,
)

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1.h5"
CONFIG = ROOT / "tests" / "fixtures" / "tilted_pair.toml"
OUT = Path("out.h5")
ENDLESS = ("--set", "run.duration=1e6")


def legs_saved():
    with h5py.File(OUT) as file:
        return len(file["series/sums/importance"])


def start_run(*options, **more):
    """A run that spends much of its time writing, so that kills land inside a write."""
    eager = "import mbda.jobs.driver as s; s.SAVING_SHARE = 1; from mbda.cli.main import main; main()"
    often = ("--set", "output.checkpoint_seconds=0.001")
    return start("run", CONFIG, "-o", OUT, "--resume", *often, *options, program=("-c", eager), **more)


def next_save(process):
    before = legs_saved() if OUT.exists() else -1
    wait_until(lambda: OUT.exists() and legs_saved() > before, process)


def test_after_any_kill_the_file_opens_and_resuming_gives_the_same_bits():
    overrides = {"run.duration": 1000, "run.walkers": 3000}
    for attempt, delay in enumerate(np.random.default_rng(1).uniform(0, 0.3, 4)):
        process = start_run(*set_options(overrides), "--threads", 1 + attempt % 3)
        next_save(process)
        time.sleep(delay)
        process.kill()
        process.communicate()
        assert ("walkers/position" in datasets(OUT)) == (legs_saved() > 0)
        assert mbda.load(OUT).status == "killed"
    assert mbda.load(OUT).duration > 0
    assert "killed" in command("report", OUT)[0]

    resumed = mbda.run(CONFIG, output=OUT, overrides=overrides, resume=True, threads=2)
    unbroken = mbda.run(CONFIG, output="unbroken.h5", overrides=overrides, threads=1)
    assert_same_bits(OUT, "unbroken.h5")
    assert (resumed.energy, resumed.error, resumed.observables) == (
        unbroken.energy,
        unbroken.error,
        unbroken.observables,
    )
    assert sorted(path.name for path in Path().iterdir()) == ["out.h5", "unbroken.h5"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_save_and_exit(number):
    process = start("run", CONFIG, "-o", OUT, *ENDLESS, "--json", "--set", "output.checkpoint_seconds=1e6")
    wait_until(OUT.exists, process)
    time.sleep(0.3)
    process.send_signal(number)
    out, err = finish(process, 128 + number)
    assert json.loads(out)["status"] == mbda.load(OUT).status == "interrupted"
    assert legs_saved() > 0 and "--resume" in err


def test_a_live_run_can_be_read_but_not_disturbed():
    process = start_run(*ENDLESS, "--threads", 1)
    try:
        wait_until(lambda: OUT.exists() and legs_saved() > 10, process)
        result = mbda.load(OUT)
        assert result.status == "running" and result.plot().axes
        for flags in ({}, {"force": True}, {"resume": True}):
            with pytest.raises(mbda.InputError, match="another job"):
                mbda.run(CONFIG, output=OUT, **flags)
        with h5py.File(OUT):  # a reader that keeps the file open
            next_save(process)
    finally:
        process.terminate()
    finish(process, 128 + signal.SIGTERM)


def test_a_full_disk_leaves_the_last_good_state():
    mbda.run(CONFIG, output=OUT)
    limit = OUT.stat().st_size + 100_000
    process = start_run(
        *ENDLESS, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert "Cannot write" in finish(process, 1)[1]
    assert [path.name for path in Path().iterdir()] == ["out.h5"]
    duration = mbda.load(OUT).duration
    assert (
        mbda.run(CONFIG, output=OUT, overrides={"run.duration": duration + 10}, resume=True).duration
        > duration
    )


def test_a_result_is_overwritten_only_by_force_and_never_by_bad_input():
    mbda.run(CONFIG, output=OUT)
    before = OUT.read_bytes()
    with pytest.raises(mbda.InputError, match="--force"):
        mbda.run(CONFIG, output=OUT)
    with pytest.raises(mbda.InputError, match="exchange"):
        mbda.run(CONFIG, output=OUT, force=True, overrides={"system.potential": "x1^2 + 2*x2^2"})
    assert OUT.read_bytes() == before
    assert (
        mbda.run(CONFIG, output=OUT, force=True, overrides={"run.seed": 5}).seed == mbda.load(OUT).seed == 5
    )


@pytest.mark.slow
def test_resuming_extends_a_finished_run_to_a_smaller_error():
    unseeded = {"run.seed": None, "run.time_step": 0.02}  # a default step would depend on the target
    first = mbda.run(CONFIG, output=OUT, overrides=unseeded)
    assert mbda.run(CONFIG, output=OUT, overrides=unseeded, resume=True).energy == first.energy
    further = unseeded | {"run.duration": None, "run.target_error": first.error / 2, "title": "Again"}
    second = mbda.run(CONFIG, output=OUT, overrides=further, resume=True)
    assert second.error <= first.error / 2 and second.seed == first.seed
    mbda.run(CONFIG, output="unbroken.h5", overrides=further | {"run.seed": first.seed})
    assert_same_bits(OUT, "unbroken.h5")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("parameters.tilt", 0.31),
        ("run.time_step", 0.007),
        ("run.seed", 2),
        ("system.particles[0].mass", 2),
        ("trial.psi", "exp(-x1^2 - 2*x2^2)"),
    ],
)
def test_resuming_refuses_changed_physics_by_name(key, value):
    shutil.copy(FORMAT_1, OUT)
    with pytest.raises(mbda.InputError) as refusal:
        mbda.run(CONFIG, output=OUT, overrides={key: value}, resume=True)
    assert str(refusal.value).startswith(key)
    assert OUT.read_bytes() == FORMAT_1.read_bytes()


def bumpy_pair():
    """The energy, and the mean of x."""
    levels, grid, states = exact.on_grid(
        lambda x, y: x**2 / 2 + x**4 / 20 + y**2 + 2 * np.exp(-((x - 0.5) ** 2) - (y - 0.7) ** 2),
        [1, 1],
        5,
        40,
        2,
    )
    return levels.sum(), (states**2).sum(axis=(0, 2)) @ grid / 2


def slanted_trio():
    """The well's floor is -1/7, at x = -4/7."""
    slow, fast = np.linalg.eigvalsh([[1, 0.5], [0.5, 2]]) ** 0.5
    return 2.5 * (slow + fast) - 3 / 7, -4 / 7


@pytest.mark.parametrize(
    ("name", "config", "limits", "known"),
    [
        ("1", CONFIG, {"run.duration": 1000}, lambda: (2 - 0.3**2, -0.3)),
        (
            "2",
            CONFIG.with_name("bumpy_pair.toml"),
            {"run.duration": None, "run.target_error": 7.5e-6, "run.observable_errors.centre": 0.03},
            bumpy_pair,
        ),
        ("2_trio", CONFIG.with_name("fermion_trio.toml"), {"run.duration": 100}, slanted_trio),
    ],
    ids=["format 1", "format 2", "format 2, permuted"],
)
def test_every_format_opens_whole_and_resumes(name, config, limits, known):
    """Every later version must pass this with the fixtures unchanged."""
    fixture, version = FORMAT_1.with_name(f"format_{name}.h5"), int(name[0])
    old = mbda.load(fixture)
    with h5py.File(fixture) as file:
        assert file.attrs["format_version"] == version
        assert old.summary == json.loads(file["summary"][()])
        np.testing.assert_array_equal(old.series["energy"], file["series/energy"])
        np.testing.assert_array_equal(old.histograms["gap"].psi_squared, file["histograms/gap/psi_squared"])
    assert "Energy" in old.report() and old.plot().axes

    shutil.copy(fixture, OUT)
    new = mbda.run(config, output=OUT, overrides=limits, resume=True)
    np.testing.assert_array_equal(new.series["energy"][: len(old.series["energy"])], old.series["energy"])
    energy, centre = known()
    assert new.trial == ("typed" if version == 1 else "auto")
    assert_agrees(new.energy, new.error, energy, old.error / 2, known_to=1e-9)
    assert_agrees(
        new.observables["centre"]["mean"],
        new.observables["centre"]["error"],
        centre,
        0.03 if version == 2 else 0.02,
    )


def test_format_1_resumes_as_it_was_run_and_is_flagged_if_that_was_wrong():
    """An atom off the origin, in a cage: today it would be moved, and its wall scaled."""
    config = FORMAT_1.with_name("caged_atom.toml")
    old = mbda.load(shutil.copy(FORMAT_1.with_name("format_1_caged_atom.h5"), OUT))
    for duration in (30, 150):  # the second time from format 2
        new = mbda.run(config, output=OUT, overrides={"run.duration": duration}, resume=True)
    assert (new.time_step, new.domain, new.scaled_terms) == (
        old.time_step,
        old.domain,
        0,
    ) and new.trial == "none"
    assert abs(new.energy - old.energy) < 4 * old.error and new.error < old.error
    assert new.energy < -1 / 8 - 5 * new.error and new.warning_kinds == ["time_step"]


def test_foreign_and_future_files_are_refused():
    Path("text.h5").write_text("not HDF5")
    Path("cut.h5").write_bytes(FORMAT_1.read_bytes()[:5000])
    h5py.File("other.h5", "w").close()
    with h5py.File(shutil.copy(FORMAT_1, "future.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    for name, message in {
        "text": "not an mbda",
        "cut": "damaged",
        "other": "did not write",
        "future": "Upgrade",
        "no": "no such",
    }.items():
        with pytest.raises(mbda.InputError, match=message):
            mbda.load(f"{name}.h5")
