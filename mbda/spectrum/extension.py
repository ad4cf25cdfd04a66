"""What it takes to follow a trial function far beyond the samples on which it was optimised."""

import numpy as np

from mbda.arrays import Array
from mbda.formula.calculus import gradient
from mbda.formula.evaluate import evaluate
from mbda.model.field import Field
from mbda.vmc.optimiser import Optimiser

MISFIT = 0.02  # of log psi. It is smooth, so a linear basis makes up for it.


def with_least_polynomial(optimiser: Optimiser, cloud: Array) -> dict[str, float]:
    """Return values for which log psi is nearly the same on a (K, n) cloud, but its bounded terms are small.

    The optimiser may balance a steep tail with a huge polynomial. A slower tail would lay that bare.
    """
    jastrow = optimiser.form.jastrow
    names = [name for name in optimiser.values if name.startswith("u ")]
    places = dict(zip(jastrow.shared.variables.frame.names, cloud, strict=True))
    slopes = evaluate(
        gradient(optimiser.form.exponent, names), {**optimiser.values, **jastrow.splines, **places}
    )
    terms = np.array([own + 0 * cloud[0] for own in slopes])
    terms -= terms.mean(axis=1, keepdims=True)
    products, old = terms @ terms.T / cloud.shape[1], np.array([optimiser.values[name] for name in names])
    is_tail = np.isin(names, list(jastrow.must_be_positive()))
    for ridge in np.geomspace(1e-2, 1e-9, 15):
        new = np.linalg.lstsq(products + np.diag(ridge * ~is_tail), products @ old, rcond=None)[0]
        if (new - old) @ products @ (new - old) < MISFIT**2 and (new[is_tail] >= 0).all():
            return optimiser.values | dict(zip(names, new.tolist(), strict=True))
    return optimiser.values


def rises_far_out(exponent: Field, cloud: Array) -> bool:
    """Return whether log psi turns upwards along any ray through a (K, n) cloud."""
    centre = cloud.mean(axis=1, keepdims=True)
    near, far = (exponent(centre + factor * (cloud - centre)) for factor in (300.0, 1000.0))
    return bool((far > near).any())
