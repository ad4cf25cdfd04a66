import numpy as np
import pytest

from mbda.kernel.layout import Leg
from mbda.kernel.metropolis import Metropolis
from mbda.vmc.ensemble import sampled, sampler_of
from tests.helpers import electrons, problem_of


@pytest.mark.parametrize("power", [2.0, 1.0])
def test_metropolis_samples_the_density_that_it_says(power):
    frame = problem_of({"system": {"particles": electrons(), "nuclei": {"charge": 1}}}).frame
    exponent, factor = frame.formula("-r1 - 3*r2", [], ""), frame.formula("r1", [], "")
    program = sampler_of(frame, exponent, factor).bind({})
    rules = Metropolis(program, np.repeat([1, 0.4], 3), 3, power, 0.0, 400, Leg(1, 5, 0.0, 0, 0.5, 0, 0))
    points, _ = sampled(rules, np.ones((6, 4000)), 0)
    for distances, mean in zip(
        np.linalg.norm(points.reshape(2, 3, -1), axis=1), (3 / power + 1, 1 / power), strict=True
    ):
        error = distances.std() / 4000**0.5
        assert abs(distances.mean() - mean) < 4 * error < 0.05 * mean
