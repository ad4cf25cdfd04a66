"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import ast
import re
import shlex
import shutil
from dataclasses import is_dataclass
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import CONFIGS, DOCS, ROOT
from mbda.config import settings
from mbda.config.reader import read_settings
from mbda.config.source import parse_tables
from mbda.config.units import unit_names
from mbda.formula.parser import FUNCTIONS
from tests import exact
from tests.helpers import OSCILLATOR, assert_agrees, command, long, simulate


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("batches_too", [False, long(True)])
def test_the_tutorial_runs_without_a_warning_and_is_right(batches_too):
    Path("proton.toml").write_text(*blocks("tutorial.md", "toml"))
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        if batches_too or line.split()[1] not in ("scan", "converge"):
            assert "WARNING" not in command(*shlex.split(line)[1:])[0], line

    wavenumber, d = 1 / 219474.63, 0.35 / 0.52917721
    (energy,), grid, (psi,) = exact.on_grid(
        lambda x: (1500 * ((x / d) ** 2 - 1) ** 2 + 100 * x / d) * wavenumber, [1.007 * 1822.8885], 1.8, 80
    )
    for result in map(mbda.load, ("proton.h5", "plain.h5")):
        assert_agrees(result.energy, result.error, energy, 2 * wavenumber, known_to=1e-4 * wavenumber)
        assert_agrees(
            *(result.observables["position"][key] for key in ("mean", "error")), psi**2 @ grid, 0.01
        )


def test_the_python_examples_run():
    names = {}
    exec("\n".join(blocks("python.md", "python")), names)
    assert_agrees(
        names["result"].energy,
        names["result"].error,
        exact.on_grid(lambda x: x**4 / 4, [1], 5, 60)[0][0],
        1e-3,
    )
    assert names["density"].shape == names["x"].shape


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if heading else []
        anchors = [re.sub(r"[^\w -]|²", "", own.lower()).replace(" ", "-") for own in titles]
        assert path.exists() and (not heading or heading in anchors), (target, heading)


def test_every_config_key_function_and_summary_key_is_documented():
    def missing(names, page):
        text = (DOCS / page).read_text()
        return set(names) - set(re.findall(r"\w+", text)) - set(re.split(r"[\s`]", text))

    keys = [key for own in vars(settings).values() if is_dataclass(own) for key in settings.keys_of(own)]
    assert not missing([*keys, *FUNCTIONS, *unit_names(None)], "config.md")
    assert not missing(simulate(OSCILLATOR, {"walkers": 500}).summary, "output.md")


EXAMPLES = [
    pytest.param(text, id=f"{page}-{number}")
    for page in ("spectra", "properties", "inputs", "fermions")
    for number, text in enumerate(blocks(f"{page}.md", "toml"))
    if "[system]" in text
]


@pytest.mark.parametrize("runs", [False, long(True)])
@pytest.mark.parametrize("text", EXAMPLES)
def test_each_config_of_the_manual_is_sound(text, runs):
    Path("example.toml").write_text(text)
    shutil.copy(CONFIGS / "hydroxyl.csv", ".")
    assert mbda.check("example.toml").warnings == []
    assert not runs or mbda.run("example.toml", overrides={"run.seed": 1}).warnings == []


def test_the_example_of_densities_fits_that_of_properties():
    whole, more = (parse_tables(text, "properties.md") for text in blocks("properties.md", "toml"))
    assert read_settings(whole | more).output.samples


@pytest.mark.slow
def test_the_example_of_a_surface_gives_morses_level():
    Path("molecule.toml").write_text(*blocks("surfaces.md", "toml"))
    Path("surface.py").write_text(*blocks("surfaces.md", "python"))
    command(*shlex.split(*blocks("surfaces.md", "sh"))[1:], "--set", "run.seed=1")
    frequency, result = 1.2 * (0.4 * (1 / 29156.946 + 1 / 1837.1526)) ** 0.5, mbda.load("molecule.h5")
    assert_agrees(result.energy, result.error, frequency / 2 - frequency**2 / 3.2, 0.1 * exact.WAVENUMBER)


def packages_used(source):
    """The packages and top-level modules of mbda that some code imports, in any way and anywhere."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {f"{name}.__init__".split(".")[1] for name in names if name.split(".")[0] == "mbda"}


def test_every_form_of_import_is_seen():
    source = (
        "import mbda.cli.main, os\nfrom mbda import api\ndef f():\n from mbda.jobs.run import x\nimport mbda"
    )
    assert packages_used(source) == {"cli", "api", "jobs", "__init__"}


def test_each_package_imports_only_those_above_it():
    table = (DOCS / "architecture.md").read_text().split("\n\n")[2]
    listed = re.findall(r"`(\w+)(?:\.py)?`", " ".join(row.split("|")[1] for row in table.splitlines()))
    order = [
        "activity",
        "arrays",
        "blas",
        "errors",
        "version",
        *listed[:-1],
        "__init__",
        listed[-1],
        "__main__",
    ]
    for source in (ROOT / "mbda").rglob("*.py"):
        own = source.relative_to(ROOT / "mbda").parts[0].removesuffix(".py")
        assert packages_used(source.read_text()) <= set(order[: order.index(own) + 1]), source
