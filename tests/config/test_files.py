"""Tables and geometries, as people save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mbda
from mbda.config.reader import read_settings
from mbda.errors import InputError
from tests.helpers import CASES, command, problem_of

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


CURVE = tuple((1 + k / 4, round((k - 4.4) ** 2 / 7, 4)) for k in range(11))


def test_several_points_to_a_line_are_read_as_such():
    cells = [f"{x} {y}" for x, y in CURVE]
    for count in (2, 3, 4):
        with pytest.warns(UserWarning, match=f"{count} points to a line"):
            assert table("\n".join("  ".join(cells[k : k + count]) for k in range(0, 11, count))) == CURVE
    with pytest.raises(InputError, match="has 4 columns"):
        table("".join(f"{x} {y} {2 * y} {3 * y}\n" for x, y in CURVE))


@pytest.mark.parametrize("height", [3, 4, 6])
def test_blocks_side_by_side_are_read_as_one_curve(height):
    cells = [f"{x} {y}" for x, y in CURVE]
    with pytest.warns(UserWarning, match="points to a line"):
        assert table("\n".join("  ".join(cells[k::height]) for k in range(height))) == CURVE


def test_columns_that_may_be_blocks_or_further_curves_must_be_named():
    text = "".join(f"{x} {y} {100 + 50 * x} {y}\n" for x, y in CURVE)
    with pytest.raises(InputError, match="list all their pairs"):
        table(text)
    assert table(text, columns=[1, 2]) == CURVE
    assert table(text, columns=[1, 2, 3, 4]) == CURVE + tuple((100 + 50 * x, y) for x, y in CURVE)


@pytest.mark.parametrize("names", [None, ["r", "V"]])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.filterwarnings("ignore:.*columns' names")
def test_a_table_as_pandas_writes_it(names, index, separator):
    import pandas

    frame = pandas.DataFrame(CURVE, columns=names)
    assert table(frame.to_csv(index=index, sep=separator)) == CURVE
    assert table(frame[frame.index != 3].to_csv(index=index, sep=separator)) == CURVE[:3] + CURVE[4:]


@pytest.mark.parametrize(
    ("header", "row"),
    [(", r, V", "{}, {}, {}"), (",r,V", "{}.0,{},{}"), (",r,V\n,(a.u.),(a.u.)", "{},{},{}")],
)
def test_an_index_that_was_saved_again(header, row):
    assert table("\n".join([header, *(row.format(k, *point) for k, point in enumerate(CURVE))])) == CURVE


def test_an_index_is_not_taken_for_the_argument_unasked():
    series = ",V\n" + "".join(f"{k},{y}\n" for k, (_, y) in enumerate(CURVE))
    with pytest.raises(InputError, match=r"index of a data frame.*columns = \[1, 2\]"):
        table(series)
    assert table(series, columns=[1, 2]) == tuple(enumerate(y for _, y in CURVE))
    assert table(",V\n" + "".join(f"{x},{y}\n" for x, y in CURVE)) == CURVE


@pytest.mark.parametrize("counts", ["2 5", "5 2", "5,1"])
def test_a_line_of_counts_is_no_point(counts):
    with pytest.raises(InputError, match="line 1: seems to count the rows"):
        table(f"{counts}\n{TABLE}")
    assert table(f"# {counts}\n{TABLE}") == ROWS


def test_a_first_point_of_0_and_1_is_kept():
    assert table("".join(f"{k / 10:g},{np.exp(-k / 10):g}\n" for k in range(9)))[0] == (0, 1)


@pytest.mark.parametrize("first", ["0.5,1234.5x", "O.5,1234.5", "*0.5,1234.5", "0.5a,1234.5b", "`0.5,1234.5"])
def test_a_broken_first_row_is_no_header(first):
    with pytest.raises(InputError, match="line 1: .*not a number"):
        table(TABLE.replace("0.5,1234.5", first))


@pytest.mark.parametrize("mark", [",", ";", ", "])
def test_a_first_row_with_a_word_before_it_is_no_header(mark):
    with pytest.raises(InputError, match="line 1: "):
        table(("about " + TABLE.replace("\n", ",1\n")).replace(",", mark), columns=[1, 2])


@pytest.mark.parametrize(
    ("header", "keys", "note"),
    [
        ("r(A),E(K)", {}, "mentions angstrom and K"),
        ("# R/Ang  V/kcal", {}, "angstrom and kcal/mol"),
        ("r_nm,V_eV", {}, "nm and eV"),
        ("r (bohr),V (eV)", {"units": ["angstrom", "eV"]}, "mentions bohr, but is read in angstrom"),
    ],
)
def test_any_unit_in_a_header_is_noted(header, keys, note):
    with pytest.warns(UserWarning, match=note):
        table(f"{header}\n{TABLE}", **keys)


@pytest.mark.filterwarnings("ignore:.*mentions")
def test_notes_on_files_reach_the_summary():
    system = {"particles": save("h2.xyz", "2\nH2 (au)\nH 0 0 0\nH 0 0 1.4"), "pair": "r^2 + v(r)"}
    functions = {"v": {"table": save("curve.csv", "r (nm),V\n0,1\n9,1")}}
    notes = " ".join(mbda.check({"system": system, "functions": functions}).notes)
    assert "h2.xyz mentions bohr" in notes and "curve.csv mentions nm" in notes


def bond_length(content):
    first, second = read_settings({"system": {"nuclei": save("h2.xyz", content)}}).system.nuclei
    return np.linalg.norm(np.subtract(first.position, second.position))


@pytest.mark.parametrize("name", ["count_line", "comment_units", "wrapped", "trailer"])
@pytest.mark.filterwarnings("ignore:system.nuclei")
def test_hydrogen_as_other_programs_write_it(name):
    assert bond_length((CASES / f"h2_{name}.xyz").read_text()) == pytest.approx(1.4, abs=1e-5)


@pytest.mark.parametrize(
    ("comment", "size"),
    [
        *((own, 1) for own in ("bohr", "Units: Bohr", "H2, coordinates in a.u.", "units=au", "H2 (bohr)")),
        *((own, ANGSTROM) for own in ("E = -1.17 au", "energy in a.u.", "H2 at 1.4 bohr", "Au cluster")),
        ("positions{nanometer}", 10 * ANGSTROM),
        ("geometry in angstrom, forces in Ha/bohr", ANGSTROM),
    ],
)
@pytest.mark.filterwarnings("ignore:system.nuclei")
def test_only_a_unit_that_is_stated_for_the_positions_is_used(comment, size):
    assert bond_length(f"2\n{comment}\nH 0 0 0\nH 0 0 1\n") == pytest.approx(size)


@pytest.mark.parametrize(
    ("comment", "row"),
    [
        ('properties = "species:S:1:pos:R:3:mass:R:1"', "{name} {at} {mass}"),
        ("Properties=id:I:1:my-tag:S:1:species:S:1:masses:R:1:pos:R:3", '7 "a b" {name} {mass} {at}'),
        (
            'energy=-1 PROPERTIES=pos:R:3:Z:I:1:mass:R:1 pbc="F F F" Lattice="1 0 0 0 1 0 0 0 1"',
            "{at} {z} {mass}",
        ),
    ],
)
def test_extended_xyz_follows_its_specification(comment, row):
    atoms = ("O", 8, "0 0 0", 18.0), ("H", 1, "0 0 0.9", 2.0)
    lines = [row.format(name=name, z=z, at=at, mass=mass) for name, z, at, mass in atoms]
    settings = molecule("\n".join(["2", comment, *lines]))
    assert [(g.name, round(g.mass / AMU, 6)) for g in settings.system.particles] == [("O", 18), ("H", 2)]
    assert settings.run.start[1] == pytest.approx((0, 0, 0.9 * ANGSTROM))


@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
@pytest.mark.filterwarnings("ignore:.*periodic boundary")
def test_a_geometry_as_ase_writes_it(periodic):
    import ase.build
    import ase.io
    from ase.calculators.emt import EMT

    atoms = ase.build.molecule("CH3OH", cell=[[9, 0, 0], [3, 8, 0], [1, 2, 9]], pbc=periodic)
    distances = atoms.get_all_distances() * ANGSTROM
    atoms.set_masses([13, 16, 1, 2, 1, 1]), atoms.set_tags(range(6)), atoms.wrap()
    atoms.calc, atoms.info["name"] = EMT(), "methanol, a test"
    atoms.get_forces()
    ase.io.write("ase.xyz", atoms)
    settings = molecule(Path("ase.xyz").read_text())
    start = np.array(settings.run.start)
    np.testing.assert_allclose(np.linalg.norm(start - start[:, None], axis=2), distances, atol=1e-6)
    assert [round(g.mass / AMU) for g in settings.system.particles] == [13, 16, 1, 2, 1]


def test_a_whole_charge_makes_an_isotope_an_ion():
    def mass(**keys):
        return read_settings({"system": {"particles": keys}}).system.particles[0].mass

    assert mass(mass="D", charge=1) == pytest.approx(3670.48297, abs=1e-4)
    assert mass(mass="4He", charge=2) == pytest.approx(7294.29954, abs=1e-3)
    assert mass(mass="H", charge=0.4) == mass(mass="H") and mass(mass="O-18") == mass(mass="18O")
    with pytest.raises(InputError, match="mass: .*system.nuclei"):
        mass(mass=float("inf"))
