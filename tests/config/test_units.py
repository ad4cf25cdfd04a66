import pytest

from mbda.config.reader import read_settings
from mbda.errors import InputError
from mbda.report.numbers import with_error
from tests.helpers import OSCILLATOR, simulate


def value_of(text):
    return read_settings({"system": OSCILLATOR, "parameters": {"a": text}}).parameters["a"]


@pytest.mark.parametrize(
    ("text", "atomic"),
    [
        ("315775025 mK", 1),
        ("27.211386 keV", 1e3),
        ("27.211386MeV", 1e6),
        ("27.211386 mev", 1e-3),
        ("627.50947 kcal/mol", 1),
        ("2625.4996 kJ/mol", 1),
        ("6579683.9 GHz", 1),
        ("52917.721 fm", 1),
        ("0.51099895 MeV/c^2", 1),
        ("197.32698 MeV fm", 137.036),
        ("51.422067 eV/angstrom", 1),
        ("4819.379 cm^-1 angstrom^6", 1),
        ("2240.877 kcal/mol/angstrom^2", 1),
    ],
)
def test_units_have_their_codata_sizes(text, atomic):
    assert value_of(text) == pytest.approx(atomic, rel=3e-7)


@pytest.mark.parametrize("word", ["Mev", "MEV", "MK", "mHz", "meV/c^2"])
def test_milli_is_never_taken_for_mega(word):
    for text in (f"1 {word}", f"1{word}", f"1 {word} fm"):
        with pytest.raises(InputError, match="parameters.a: .*ambiguous"):
            value_of(text)
    with pytest.raises(InputError, match="output.units: .*ambiguous"):
        read_settings({"system": OSCILLATOR, "output": {"units": word}})


def test_reduced_units_are_shown_bare():
    result = simulate(OSCILLATOR, {"walkers": 1000, "duration": 30}, output={"units": "none"})
    assert "Ha" not in result.report() and "none" not in result.report().replace("mirrors none", "")
    assert result.plot().axes[0].get_ylabel() == "energy" and " eV" in result.report("eV")


def test_extreme_numbers_get_an_exponent():
    assert [with_error(1.2345 * 10**n, 6e-4 * 10**n) for n in (-20, 20)] == ["1.2345(6)e-20", "1.2345(6)e20"]
