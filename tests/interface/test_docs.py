"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import ast
import re
import shlex
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import mbda
from benchmarks import gallery
from benchmarks.publish import CONFIGS, DOCS, ROOT
from mbda.config import settings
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
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_config_key_function_and_summary_key_is_documented():
    def missing(names, page):
        text = (DOCS / page).read_text()
        return set(names) - set(re.findall(r"\w+", text)) - set(re.split(r"[\s`]", text))

    keys = [
        entry.name
        for section in vars(settings).values()
        if is_dataclass(section)
        for entry in fields(section)
    ]
    assert not missing([*keys, *FUNCTIONS, *unit_names(None)], "config.md")
    assert not missing(simulate(OSCILLATOR, {"walkers": 500}).summary, "output.md")


def test_the_gallery_shows_the_shipped_configs():
    assert blocks("gallery.md", "toml") == [
        (CONFIGS / f"{name}.toml").read_text() for name in [*gallery.EXHIBITS, "dot_in_a_field"]
    ]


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
