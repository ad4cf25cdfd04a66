import numba
import numpy as np
import pytest
from scipy import stats

from mbda.codegen.lanes import TILE, lane_numbers
from mbda.codegen.memory import rows
from mbda.kernel.layout import Leg
from mbda.kernel.random import draw, philox
from tests.kernel import plain

# From the known-answer file of the Random123 library: counter, key, result.
KNOWN = [
    ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        0x299F31D0A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@numba.njit
def block(counter, key, result):
    given, words = rows(counter, 0), rows(result, 0)
    words[0], words[1], words[2], words[3] = philox((given[0], given[1], given[2], given[3]), key)


@numba.njit
def fill(noise):
    for tile in range(len(noise)):
        draw(rows(noise[tile], 0), range(2), 1, lane_numbers() + tile * TILE, Leg(3, 7, 0.0, 0, 0.5, 0, 0), 8)


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN)
def test_philox_gives_the_published_answers(counter, key, expected):
    result = np.zeros((4, TILE), np.int32)
    block(
        np.repeat(np.array(counter, np.uint64)[:, None], TILE, axis=1), np.uint64(key).view(np.int64), result
    )
    assert result.view(np.uint32).T.tolist() == [expected] * TILE
    assert plain.philox(counter, key).tolist() == expected


def test_normals_and_uniforms_have_the_right_laws():
    tiles = np.zeros((2**20 // TILE, 8, TILE), np.float32)
    fill(tiles)
    noise = tiles.transpose(1, 0, 2).reshape(8, -1).astype(float)
    assert stats.kstest(noise[:4].ravel(), "norm").pvalue > 0.001
    assert stats.kstest(noise[4:].ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(noise) - np.eye(8)).max() < 4.5 / 2**10

    # A wrong variance is a wrong mass, so compare it with the same numbers in double precision.
    exact = plain.noise(7, 2**20, 3, 9, 1)[0][0]
    assert noise[1].var() / exact.var() == pytest.approx(1, abs=3e-7)
