import shutil
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import CONFIGS
from mbda.codegen import cache
from tests.exact import ENERGIES
from tests.helpers import OSCILLATOR, assert_agrees, command, command_json, finish, simulate, start

SHORT = ("--set", "run.walkers=4096", "--set", "run.duration=60")


def entries(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.nbc")}


@pytest.mark.slow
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
        if "formulas" in path.name:  # in the machine code, which Numba would run as it is
            data = path.read_bytes()
            place = data.index(b"\x7fELF") + 64
            path.write_bytes(data[:place] + bytes(512) + data[place + 512 :])
    assert run()["energy"] == mbda.load("0.h5").energy


def test_the_fingerprint_follows_every_kernel_source_and_library_version(monkeypatch):
    package = Path(shutil.copytree(Path(mbda.__file__).parent, "package"))
    original = cache.fingerprint(package)
    with (package / "kernel" / "maths.py").open("a") as source:
        source.write("# edited\n")
    edited = cache.fingerprint(package)
    monkeypatch.setattr(cache.numba, "__version__", "99")
    upgraded = cache.fingerprint(package)
    monkeypatch.setattr(cache.numba.config, "NUMBA_NUM_THREADS", 77)
    assert cache.fingerprint(package) == upgraded
    monkeypatch.setattr(cache.numba.config, "OPT", 0)
    assert len({original, edited, upgraded, cache.fingerprint(package)}) == 4


def test_a_numba_that_cannot_compile_says_so():
    job = ("run", CONFIGS / "double_well.toml", *SHORT)
    assert "Unset it" in command(*job, env={"NUMBA_DISABLE_JIT": "1"}, status=2)[1]
    future = "import numba, numba.extending as e; numba.__version__ = '9.0'; del e.models\n"
    future += "from mbda.cli.main import main; main()"
    assert "Numba 9.0 cannot build" in command(*job, program=("-c", future), status=2)[1]


def test_a_home_that_cannot_be_written_falls_back(monkeypatch, tmp_path):
    Path("file").touch()  # nothing can be made under a file, even by root
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("MBDA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    folder = cache.cache_folder.__wrapped__()
    assert folder.is_dir() and tmp_path in folder.parents


@pytest.mark.validation
@pytest.mark.parametrize("env", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_ENABLE_AVX": "0"}], ids=str)
def test_results_are_right_on_a_plain_processor(env):
    options = ("--set", "run.walkers=1024", "--set", "run.duration=130")
    summary = command_json("run", CONFIGS / "ortho_helium_guided.toml", *options, env=env)
    assert_agrees(summary["energy"], summary["error"], ENERGIES["ortho_helium"], 1e-3)
