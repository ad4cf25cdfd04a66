"""Determinants by elimination, against the same ones written out and differentiated as formulas."""

import numpy as np
import pytest

from mbda.codegen.program import as_tiles, from_tiles
from mbda.formula.graph import apply, symbol, total
from mbda.vmc.factors import Determinants, Formulas, values_of
from mbda.wavefunction.backflow import backflow_coordinates, centred_coordinates
from tests.helpers import problem_of


@pytest.mark.parametrize(("dimensions", "is_free"), [(2, False), (3, True)])
def test_values_and_derivatives_with_backflow(dimensions, is_free):
    particles = [{"count": 3}, {"count": 2, "mass": 3}, {"mass": 0.5}]
    system = {"dimensions": dimensions, "particles": particles, "pair": "r^2"}
    frame, random = (
        problem_of({"system": system, "method": {"mirrors": "none"}}).frame,
        np.random.default_rng(1),
    )
    points, x = random.normal(size=(frame.size, 70)), np.array(list(map(symbol, frame.names[:dimensions])))
    centred = centred_coordinates(frame, is_free * frame.masses / frame.masses.sum() * dimensions)
    moved, names = backflow_coordinates(frame, centred, [range(3), range(3, 5), range(5, 6)], points)
    values = dict(zip(names, random.normal(size=len(names)) / 10, strict=True))
    # The first orbital is all but zero, so it cannot be the pivot.
    orbitals = [apply("cos", total(x * random.normal(size=dimensions)) + m) for m in range(5)]
    orbitals[0] *= apply("exp", -12 * total(x**2))
    fillings = np.array([[0, 1, 2, 1, 2, 3], [1, 2, 4, 1, 2, 0], [0, 1, 2, 0, 3, 4]])
    products = Determinants(tuple(orbitals), centred, moved, np.array([0, 3, 5, 6]), fillings)

    written = Formulas(products._replace(centred=moved).written_out(frame))
    found, expected = (
        from_tiles(own.evaluator(frame, values).rows(as_tiles(points)))[:, :70] for own in (products, written)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(
        values_of(products, frame, values)(points), expected[:: 2 + frame.size], atol=1e-12
    )
