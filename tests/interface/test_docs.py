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
        (CONFIGS / f"{name}.toml").read_text() for name in gallery.EXHIBITS
    ]


def test_each_package_imports_only_those_above_it():
    table = (DOCS / "architecture.md").read_text().split("\n\n")[2]
    order = ["arrays", "errors", "version", *re.findall(r"`(\w+)(?:\.py)?`", table)]
    for source in (ROOT / "mbda").glob("*/*.py"):
        modules = [
            node.module
            for node in ast.walk(ast.parse(source.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        used = {module.split(".")[1] for module in modules if module.startswith("mbda.")}
        assert used <= set(order[: order.index(source.parent.name) + 1]), source
