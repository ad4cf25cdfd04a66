import copy
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mbda
from benchmarks.publish import CONFIGS, shipped
from mbda.config.reader import read_settings
from mbda.config.source import overridden, parse_value
from mbda.errors import InputError
from tests.helpers import OSCILLATOR, electrons, fermions, long

CLEAN = """title = "Schrödinger"  # café
[system]
dimensions = 2
particles = [{ count = 2, mass = 1.0, charge = -1.0, exchange = "antisymmetric" }]
potential = "r1^2 + r2^2 - 1"
[run]
walkers = 100000
time_step = 1e-2
"""


def read(data):
    Path("config.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_settings("config.toml")


@pytest.mark.parametrize(
    "saved",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("100000", "1e5"),
        CLEAN.replace("1.0", "1"),
        CLEAN.replace("antisymmetric", "AntiSymmetric"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace(" = ", "\u00a0= "),
        CLEAN.replace('"antisymmetric"', "\u201cantisymmetric\u201d"),
    ],
)
@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_a_config_as_people_save_it_reads_like_the_clean_one(saved):
    settings = read(saved)
    assert settings == read(CLEAN)
    assert (settings.title, settings.run.walkers, settings.system.particles[0].charge) == (
        "Schrödinger",
        100000,
        -1,
    )


@pytest.mark.parametrize(("title", "code_page"), [("Гелий", "cp1251"), ("表能", "cp932"), ("氦原子", "gbk")])
def test_another_code_page_changes_only_the_title_and_says_so(title, code_page):
    with pytest.warns(UnicodeWarning, match="line 1: not UTF-8"):
        settings = read(CLEAN.replace("Schrödinger", title).replace("café", title).encode(code_page))
    assert (settings.system, settings.run) == (read(CLEAN).system, read(CLEAN).run)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1e-2", "0,01"), r"line 8, column 14[\s\S]*decimal comma"),
        (CLEAN.replace("1e-2", ".01"), "digit on both sides"),
        (CLEAN.replace('"antisymmetric"', "antisymmetric"), "in quotes"),
        ("a = " + "[" * 5000, "nested|not valid"),
        ("a = " + "9" * 5000, "too long"),
        ("#" * 1_000_001, "limit"),
        ("", "system: is missing"),
        (b"\x89HDF\r\n", "mbda report"),
    ],
    ids=range(8),
)
def test_unreadable_files_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("run.walker", 5, "run.walker: unknown key. Did you mean 'walkers'"),
        ("system.walkers", 5, r"belongs in \[run\]"),
        ("run.walkers", 100.5, "run.walkers: must be a whole number"),
        ("run.walkers", True, "run.walkers: must be a number"),
        ("run.walkers", 2e9, "run.walkers: .* memory"),
        ("run.time_step", -1, "run.time_step: must be positive"),
        ("run.time_step", float("nan"), "run.time_step: must be a finite"),
        ("run.seed", -1, "run.seed"),
        ("method.scheme", "average", "Did you mean 'averaged'"),
        ("system.dimensions", 4, "system.dimensions"),
        ("system.potential", "y^2", "system.potential, position 1: unknown name 'y'"),
        ("system.particles", [{"count": 100}, {}], "limit of 100"),
        ("system.particles", [{"mass": "3 eV"}], r"particles\[0\].mass: 'eV' is not a unit of mass"),
        ("system.screening_length", 3, "no effect"),
        ("system.interaction", "keldysh", "screening_length: is missing"),
        ("system.nuclei", [{"charge": 1, "position": [0, 7]}], "decimal comma"),
        ("state.parity.z", "odd", "state.parity.z: unknown key"),
        ("parameters.x", 1, "already has a meaning"),
        ("parameters.unused", 1, "no formula uses"),
        ("output.histograms", [{"axes": ["x", "x"], "bins": 10000}], "limit"),
        ("output.histograms", [{"axes": "x", "range": [1, 0]}], "lower end"),
        ("output.histograms", [{"axes": "x", "name": "../x"}], "name"),
        ("output.units", "fm", "not a unit of energy"),
        ("trial", {"psi": "exp(-x^2)", "optimize": True}, "nothing to optimise"),
    ],
)
def test_bad_values_name_their_key(key, value, message):
    with pytest.raises(InputError, match=message):
        mbda.check({"system": OSCILLATOR}, overrides={key: value})


PAIR = {"dimensions": 1, "particles": electrons(charge=0), "potential": "x1^2 + x2^2"}


def trapped(count, dimensions):
    return {"dimensions": dimensions, "particles": fermions(count), "external": "r^2"}


TRIO = {
    "dimensions": 1,
    "particles": electrons("symmetric", count=3, charge=0),
    "potential": "x1^2 + x2^2 + x3^2",
}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"system": PAIR | {"potential": "x1^2 + 2*x2^2"}}, "not symmetric under exchange"),
        ({"system": TRIO | {"potential": "x1^2 + x2^2 + 2*x3^2"}}, "particles 2 and 3"),
        (
            {"system": OSCILLATOR | {"potential": "x^2 + x"}, "state": {"parity": {"x": "odd"}}},
            "no such parity",
        ),
        ({"system": trapped(21, 1)}, "The limit is 20 on a line"),
        ({"system": trapped(9, 3)}, r"1.32e\+11 images, for which a projection needs .* GB"),
        ({"system": trapped(15, 2)}, "the limit is 14 like fermions"),
        ({"system": trapped(9, 3), "trial": {}}, "count: 9 like fermions are too many"),
        ({"system": trapped(7, 2), "trial": {}}, '5,040 images; the limit is 4,096. Use "none"'),
        ({"system": trapped(4, 3), "method": {"mirrors": "full"}, "trial": {}}, 'Use "exchange"'),
        (
            {"system": trapped(7, 2) | {"potential": "(x1 + x2 + x3 + x4 + x5 + x6 + x7)^4"}},
            "one- and two-body terms alone",
        ),
        ({"system": trapped(5, 1), "method": {"mirrors": "full"}}, "group of 3,840 along one axis"),
        ({"system": trapped(10, 1), "state": {"parity": {"x": "even"}}}, "is not that of the lowest state"),
        ({"system": trapped(3, 2), "method": {"scheme": "switching"}}, "has no sectors"),
        (
            {"system": {"dimensions": 1, "particles": {"charge": -1}, "nuclei": {"charge": 1}}},
            "one dimension",
        ),
        ({"system": {"particles": {"charge": -1}, "nuclei": [{"charge": 1}, {"charge": 2}]}}, "coincide"),
        ({"system": PAIR, "method": {"mirrors": "none"}}, "no walls that can impose"),
        ({"system": PAIR | {"potential": "r12^2"}, "state": {"parity": {"x": "even"}}}, "no state has all"),
        (
            {"system": {"particles": {"count": 6}, "potential": "r1^2"}, "method": {"mirrors": "full"}},
            "limit is 16",
        ),
        ({"system": {}}, "no bound state"),
    ],
)
def test_physics_mistakes_are_refused_before_sampling(config, message):
    with pytest.raises(InputError, match=message):
        mbda.check(config)


def test_units_and_parameters_become_atomic_units():
    system = {
        "particles": [{"mass": "1.008 amu"}],
        "nuclei": [{"charge": 1, "position": ["0.74 angstrom", "-R/2", "0.1nm"]}],
    }
    parameters = {"R": "2 \u00c5", "depth": "1000 cm^-1", "gap": "1 eV"}
    settings = read_settings({"system": system, "parameters": parameters, "run": {"target_error": "1 meV"}})
    assert settings.system.particles[0].mass == pytest.approx(1837.4716)
    assert settings.system.nuclei[0].position == pytest.approx((1.3983973, -1.8897261, 1.8897261))
    assert [settings.parameters["depth"], settings.parameters["gap"]] == pytest.approx(
        [0.004556335, 0.03674932]
    )
    assert settings.run.target_error == pytest.approx(3.674932e-5)


def test_overrides_reach_into_lists_and_leave_the_original_alone():
    tables = shipped("ortho_helium")
    before = copy.deepcopy(tables)
    overrides = {
        "system.nuclei[0].charge": parse_value("3"),
        "system.particles.0.exchange": parse_value("symmetric"),
    }
    system = read_settings(tables, overrides).system
    assert (system.nuclei[0].charge, system.particles[0].exchange) == (3, "symmetric")
    assert tables == before


SHIPPED, CLUSTERS = sorted(path.stem for path in CONFIGS.glob("*.toml")), ("argon_13", "helium_tetramer")


@pytest.mark.parametrize("name", [long(name) if name in CLUSTERS else name for name in SHIPPED])
def test_shipped_configs_check_cleanly_and_read_back(name):
    path = CONFIGS / f"{name}.toml"
    settings = read_settings(path)
    assert mbda.check(path).warnings == []
    assert read_settings(settings.as_config()) == settings


def all_keys(node, key=""):
    entries = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for name, entry in entries:
        yield f"{key}.{name}".lstrip(".")
        yield from all_keys(entry, f"{key}.{name}")


FULL = read_settings(
    CONFIGS / "h2_triplet.toml",
    {"observables.d": "r12", "output.histograms": [{"axes": "r1", "range": [0, 5]}]},
).as_config()
VALUES = st.recursive(
    st.integers()
    | st.floats()
    | st.booleans()
    | st.text(max_size=12)
    | st.dates()
    | st.sampled_from(["auto", "1 eV", "R"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2),
    max_leaves=4,
)


def reads_or_refuses(action):
    try:
        assert (action().run.walkers or 2) >= 2
    except InputError as error:
        assert str(error)


@given(st.sampled_from(list(all_keys(FULL))), VALUES)
def test_any_value_gives_settings_or_a_clean_refusal(key, value):
    reads_or_refuses(lambda: read_settings(overridden(FULL, key, value)))


@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.binary(max_size=6))
@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_any_damage_to_a_file_gives_settings_or_a_clean_refusal(place, lost, inserted):
    data = CLEAN.encode()
    reads_or_refuses(lambda: read(data[:place] + inserted + data[place + lost :]))


def test_a_stored_config_refuses_to_change_a_parameter_that_its_numbers_came_from():
    system = {"particles": {"mass": "m"}, "potential": "j * r^2 + g * r^4"}
    stored = read_settings({"system": system, "parameters": {"m": 2, "k": 3, "j": "k^2", "g": 1}}).as_config()
    assert read_settings(stored, {"parameters.g": 2, "parameters.j": 4}).built_in == {"m": 2, "k": 3}
    for name in "mk":
        with pytest.raises(InputError, match=f"parameters.{name}: this config is from a stored run"):
            read_settings(stored, {f"parameters.{name}": 1})


def test_radial_densities_make_way_for_a_histogram_of_the_same_name():
    output = {"densities": True, "histograms": {"density": "all", "axes": ["x", "y"]}}
    histograms = read_settings({"system": {"potential": "r^2"}, "output": output}).output.histograms
    assert [own.name for own in histograms] == ["density", "radial density"]
