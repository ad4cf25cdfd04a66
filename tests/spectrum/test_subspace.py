"""The choice between the functions of two bases, on figures from lithium's two lowest doublets."""

from types import SimpleNamespace

import numpy as np
import pytest

from mbda.spectrum.basis import Functions
from mbda.spectrum.ritz import Levels
from mbda.spectrum.subspace import Subspace, better


def levels(*rows):
    """From each one's energy, error and variance."""
    return Levels(Functions(None, np.eye(len(rows))), *np.array(rows).T, np.zeros(len(rows)))


OLD = levels((-7.478, 4e-4, 2e-3), (-7.354, 4e-4, 2e-3), (-7.3156, 2e-3, 7e-3), (-7.3021, 2e-3, 6e-3))
TRUE = (-7.4785, 3e-4, 1.4e-3), (-7.3542, 3e-4, 1.6e-3), (-7.3171, 7e-4, 3.4e-3)


@pytest.mark.parametrize("false", [(-8.567, 0.72, 6.0), (-7.443, 0.18, 0.78)])
def test_a_false_root_takes_no_place_among_the_levels(false):
    rows = sorted([false, *TRUE])
    chosen = better(OLD, levels(*rows), 2)
    assert chosen.energies.tolist() == [row[0] for row in TRUE]
    assert not chosen.functions.coefficients[:, rows.index(false)].any()


@pytest.mark.parametrize("missed", [(-8.567, 0.1, 6.0), (-7.443, 0.02, 0.78), (-7.3543, 0.01, 0.2)])
def test_a_noisy_level_that_the_smaller_basis_missed_is_kept(missed):
    assert missed[0] in better(OLD, levels(*sorted([missed, *TRUE])), 3).energies


@pytest.mark.parametrize(("between", "goes_back"), [(0.008, False), (0.018, True)])
def test_a_small_basis_is_taken_only_if_no_larger_one_was_quieter(between, goes_back):
    stages = [levels((-7.475, 0.005, variance)) for variance in (0.07, 0.018, between, 0.018)]
    subspace = SimpleNamespace(levels=stages[-1], _stages=stages, wanted=1)
    Subspace.economise(subspace)
    assert (subspace.levels is stages[1]) == goes_back
