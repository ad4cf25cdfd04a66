import shutil
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import CONFIGS
from mbda.kernel import cache
from tests.exact import ENERGIES
from tests.helpers import OSCILLATOR, assert_agrees, command_json, finish, simulate, start

SHORT = ("--set", "run.walkers=4096", "--set", "run.duration=60")


def entries(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.nbc")}


def test_jobs_share_the_cache_and_recompile_only_for_a_new_formula():
    env = {"MBDA_CACHE_DIR": str(Path("cache").resolve())}
    simulate(OSCILLATOR, {"walkers": 256, "duration": 1})  # the kernel is slow to compile, so borrow it
    shutil.copytree(cache.cache_folder() / "kernel", Path("cache", cache.cache_folder().name, "kernel"))
    borrowed = len(entries("cache"))  # one for each installation that shares the cache

    def run(*options):
        return command_json("run", CONFIGS / "double_well.toml", "--force", *SHORT, *options, env=env)

    together = [
        start("run", CONFIGS / "double_well.toml", *SHORT, "-o", f"{n}.h5", env=env) for n in range(3)
    ]
    for job in together:
        finish(job)
    assert len({mbda.load(f"{n}.h5").energy for n in range(3)}) == 1
    first = entries("cache")
    assert len(first) == borrowed + 1  # the potential

    assert run("--set", "parameters.b=-0.3")["energy"] < -1.1
    assert entries("cache") == first
    edited = run("--set", "system.potential=x^2/2 + b*x")
    assert_agrees(edited["energy"], edited["error"], 0.5 - 0.25**2 / 2, 3e-3)
    assert len(entries("cache")) == borrowed + 2

    for path in first:
        if "formulas" in path.name:
            path.write_bytes(b"damaged")
    assert run()["energy"] == mbda.load("0.h5").energy


def test_the_fingerprint_follows_every_kernel_source_and_library_version(monkeypatch):
    package = Path(shutil.copytree(Path(mbda.__file__).parent, "package"))
    original = cache.fingerprint(package)
    with (package / "kernel" / "maths.py").open("a") as source:
        source.write("# edited\n")
    edited = cache.fingerprint(package)
    monkeypatch.setattr(cache.numba, "__version__", "99")
    assert len({original, edited, cache.fingerprint(package)}) == 3


def test_a_home_that_cannot_be_written_falls_back(monkeypatch, tmp_path):
    Path("file").touch()  # nothing can be made under a file, even by root
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("MBDA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    folder = cache.cache_folder.__wrapped__()
    assert folder.is_dir() and tmp_path in folder.parents


@pytest.mark.validation
def test_results_are_right_on_a_generic_processor():
    options = ("--set", "run.walkers=1024", "--set", "run.duration=130")
    summary = command_json(
        "run", CONFIGS / "ortho_helium_guided.toml", *options, env={"NUMBA_CPU_NAME": "generic"}
    )
    assert_agrees(summary["energy"], summary["error"], ENERGIES["ortho_helium"], 1e-3)
