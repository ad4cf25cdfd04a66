"""Tables and geometries, as people save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mbda
from mbda.config.reader import read_settings
from mbda.errors import InputError
from tests.helpers import command, problem_of

ROWS = ((0.5, 1234.5), (1.0, -0.125), (1.5, -2.75), (2.0, -1.5), (2.5, -0.001))
TABLE = "".join(f"{x},{y}\n" for x, y in ROWS)
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")
WATER = "3\nwater\nO 0 0 0.1\nH 0.75 0 0.55\nH -0.75 0 0.55\n"
ANGSTROM, AMU = 1 / 0.5291772105, 1822.888486


def save(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def table(content, **keys):
    functions = {"v": {"table": save("curve.csv", content), **keys}}
    return read_settings({"system": {"potential": "v(r)"}, "functions": functions}).functions["v"].table


def molecule(content, **system):
    return read_settings({"system": {"particles": save("atoms.xyz", content), "pair": "r^2", **system}})


@pytest.mark.parametrize(
    "saved",
    [
        *(TABLE.replace(",", mark) for mark in (",", ", ", " , ", ";", "\t", "\t\t", "   ", " | ")),
        *(SEMICOLONS.replace(";", mark) for mark in (";", "\t", "  ")),
        *(TABLE.encode(name) for name in ("utf-8-sig", "utf-16")),
        *(
            TABLE.replace("\n", end)
            for end in ("\r\n", "\r", ",\n", ",,\n,,\n", "  # note\n", " ! note\n", "\n\n")
        ),
        *(SEMICOLONS.replace("1234", grouped) for grouped in ("1.234", "1 234", "1'234")),
        "".join(f'"{x}","{y}"\n'.replace(".", ",") for x, y in ROWS),
        "".join(f"{x:.4f}{y:11.4E}\n".replace("E", "D") for x, y in ROWS),
        "".join(f"{x},{y},CCSD\n" for x, y in ROWS),
        TABLE.replace("1234.5", '"1,234.5"').replace("-", "\u2212"),
        TABLE.replace("-0.001", "-1.0d-3").replace("-0.125", "-.125").replace("2.0", "+2."),
        TABLE.replace("-0.001", "-1.0-003"),
        "2024 data, run 7\nTemperature,300\n# 0.1,2\n% by hand\nr,V\n" + TABLE + "END\n",
        "sep=;\nÉnergie;r\n".encode("cp1252") + SEMICOLONS.encode(),
        "5\n" + TABLE,
        "".join(TABLE.splitlines(keepends=True)[i] for i in (3, 0, 4, 2, 1)),
        "".join(f"{x},{y}\n" for x, y in sorted(ROWS, key=lambda row: row[1])),
    ],
    ids=lambda saved: repr(saved)[:40],
)
@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_a_table_as_people_save_it(saved):
    assert table(saved) == ROWS


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (TABLE + "1.0,7\n", "line 6: the argument 1 is a duplicate of that in line 2"),
        (TABLE.replace("-2.75", ""), "line 3: .* has 1 value"),
        (SEMICOLONS.replace(";-2,75", ""), "line 3: .* has 1 value"),
        (TABLE.replace("1234.5", ""), "line 1: .* has 1 value"),
        (TABLE.replace("-0.001", "NaN"), "line 5: 'NaN' is not a number"),
        (TABLE.replace("0.5,", "#DIV/0!,"), "line 1: '#DIV/0!' is not a number"),
        (TABLE.replace("0.5,", "ca 0.5,").replace(",", ";"), "line 1: 'ca 0.5' is not a number"),
        (TABLE.replace("-2.75", "-2.7S"), "line 3: '-2.7S' is not a number"),
        (TABLE.replace("\n1.5", "\nthe second part\n1.5"), "line 3: .*begin it with #"),
        (TABLE.replace(".", ","), "line 1: has 4 columns.*semicolons"),
        (SEMICOLONS.replace("-2,75", "-2.75"), "line 3: .*decimal mark"),
        ("1,000;2,500\n2,000;3,500\n", 'line 1: .*decimal = ","'),
        ("".join(f"{y},{x}\n" for x, y in ROWS), r"columns = \[2, 1\]"),
        (TABLE.replace("1234.5", "1e400"), "line 1: .*limit"),
        ("r,V\n", "no rows"),
        ("1,2\n", "has 1 rows"),
        (b"PK\x03\x04", "not a text file"),
    ],
    ids=range(17),
)
def test_a_doubtful_table_is_refused_with_its_line(saved, message):
    with pytest.raises(InputError, match=f"functions.v.table: curve.csv.*{message}"):
        table(saved)


def test_keys_settle_what_a_table_leaves_open():
    assert table("1,000;2,500\n2,000;3,500\n", decimal=",") == ((1, 2.5), (2, 3.5))
    assert table("1,000;2,500\n2,000;3,500\n", decimal=".") == ((1000, 2500), (2000, 3500))
    assert table("".join(f"{i},{y},{x}\n" for i, (x, y) in enumerate(ROWS)), columns=[3, 2]) == ROWS


def test_units_in_a_header_but_not_in_the_config_get_a_note():
    with pytest.warns(UserWarning, match="mentions angstrom"):
        table("r/angstrom,V (cm-1)\n" + TABLE)


@given(st.text("0123456789.,;\t -+eD\"'#\n|HO\0", max_size=60))
def test_any_text_is_read_or_refused(text):
    for read in (table, molecule):
        try:
            read(text)
        except InputError as error:
            assert str(error).startswith(("functions.v.table", "system."))


@pytest.mark.parametrize(
    "saved",
    [
        WATER.replace("water", ""),
        WATER.replace("water\n", ""),
        WATER.replace("3\nwater\n", ""),
        WATER.replace("water", "H 1 2 3"),
        WATER.replace("water", "# water"),
        WATER.lower() + "\n \n\n",
        WATER.replace("O", "8").replace("H", "1"),
        WATER.replace("O", "16O").replace("H", "H-1"),
        WATER.replace(" ", "\t").replace("\n", "\r\n").encode("utf-8-sig"),
        WATER.replace(".", ","),
        WATER.replace("0.55", "5.5D-1  0.42 spin").replace("0.1", "0.1  -0.8 spin"),
        WATER.replace("water", "Properties=species:S:1:tag:I:1:pos:R:3")
        .replace("O ", "O 7 ")
        .replace("H ", "H 7 "),
    ],
    ids=range(12),
)
def test_a_geometry_as_people_save_it(saved):
    settings = molecule(saved)
    assert settings == molecule(WATER)
    assert [(g.name, g.count, round(g.mass / AMU, 6)) for g in settings.system.particles] == [
        ("O", 1, 15.994915),
        ("H", 2, 1.007825),
    ]
    np.testing.assert_allclose(settings.run.start[2], np.array([-0.75, 0, 0.55]) * ANGSTROM)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (WATER.replace("3\n", "4\n"), "line 1: announces 4 atoms"),
        (WATER * 2, "line 6: a second geometry"),
        (WATER.replace("O", "Xx"), "line 3: 'Xx' is no element"),
        (WATER.replace("O", "O18"), "line 3: .*Write O or 18O"),
        (WATER.replace("0.75 0 ", "0.75 ", 1), "line 4: .*lacks a value"),
        (WATER.replace("0.1", "nan"), "line 3: 'nan' is not a number"),
        (WATER.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "), "line 3: .*atomic numbers"),
        ("", "is empty"),
    ],
    ids=range(8),
)
def test_a_doubtful_geometry_is_refused_with_its_line(saved, message):
    with pytest.raises(InputError, match=f"system.particles: atoms.xyz.*{message}"):
        molecule(saved)


def test_isotopes_have_their_own_masses_and_their_elements_terms():
    heavy = WATER.replace("O", "18O").replace("H 0", "D 0").replace("H -", "t -")
    system = molecule(heavy, pair=[{"between": ["O", "H"], "potential": "r^2"}]).system
    assert [round(group.mass / AMU, 5) for group in system.particles] == [17.99916, 2.0141, 3.01605]
    assert [pair.between for pair in system.pair] == [("18O", "D"), ("18O", "T")]
    both = [{"between": ["O", name], "potential": "r^2"} for name in "HD"]
    assert len(molecule(WATER.replace("H 0", "D 0"), pair=both).system.pair) == 2
    assert (
        read_settings({"system": {"particles": {"mass": "D"}}}).system.particles[0].mass
        == system.particles[1].mass
    )


def test_files_lie_beside_the_config_and_the_settings_hold_their_contents():
    Path("job").mkdir()
    save("job/w.xyz", WATER), save("job/v.csv", TABLE)
    text = """[system]
        particles = [{ count = 3, charge = -1 }]
        nuclei = "w.xyz"
        external = "v(r)"
        [functions]
        v = { table = "v.csv", units = ["angstrom", "kcal/mol"] }
        [run]
        start = "w.xyz"
    """
    settings = read_settings(save("job/config.toml", text))
    assert [nucleus.charge for nucleus in settings.system.nuclei] == [8, 1, 1]
    assert settings.run.start == tuple(nucleus.position for nucleus in settings.system.nuclei)
    assert read_settings(settings.as_config()) == settings
    with pytest.raises(InputError, match="system.nuclei: cannot read job/none.xyz"):
        read_settings("job/config.toml", {"system.nuclei": "none.xyz"})
    with pytest.raises(InputError, match="not a regular file"):
        read_settings("job/config.toml", {"functions.v.table": "/dev/zero"})


def test_a_start_with_its_atoms_in_another_order_is_refused():
    config = {"system": {"particles": save("a.xyz", WATER), "pair": "r^2"}}
    with pytest.raises(InputError, match="run.start: .*lists H O H"):
        problem_of(config, run__start=save("b.xyz", "H 1 0 0\nO 0 0 0\nH 0 1 0"))


def test_init_writes_the_files_that_a_config_names():
    assert command("init", "hydroxyl")[0].split() == ["hydroxyl.toml", "hydroxyl.csv"]
    assert mbda.check("hydroxyl.toml").warnings == []
