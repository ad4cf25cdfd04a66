"""Whether a trial function gives a mixed estimator in spite of a hard wall.

There psi has a kink, which H turns into a term on the wall itself. No walker ever samples it, so the
mixed estimator is right only if the trial function is zero on the wall.
"""

import numpy as np

from mbda.action.stepping import Action
from mbda.survey.rough import moved_to
from mbda.survey.scales import Scales
from mbda.wavefunction.protocol import WaveFunction

STIFF = 300.0  # in dt V: walkers enter such a wall too seldom for an error bar


def vanishes_at_walls(psi: WaveFunction, action: Action, scales: Scales) -> bool:
    """Return whether `psi` is zero on every hard wall of the terms that have a pair action."""
    frame, random = psi.frame, np.random.default_rng(17)
    for term in action.pair_terms:
        profile = term.two_body.profile
        stride = (action.time_step / profile.mass) ** 0.5
        for place in profile.landmarks:
            near = 1e-7 * stride + 1e-9 * abs(place)
            sides = np.nan_to_num(profile(place + near * np.array([-1, 1])), nan=np.inf)
            if (
                not abs(sides[0] - sides[1]) * action.time_step > STIFF
                or sides.min() * action.time_step > 1e6
            ):
                continue
            member, inwards = term.members[0], 1 if sides[0] > sides[1] else -1
            directions = random.normal(size=(len(member.forms), 16)) if member.radial else np.ones((1, 16))
            directions /= np.linalg.norm(directions, axis=0)
            cloud = frame.to_cartesian @ scales.cloud(16, random)
            on_wall, beside = (
                np.abs(
                    psi(
                        frame.from_cartesian
                        @ moved_to(member, cloud, at * directions, frame.cartesian_masses)
                    )
                )
                for at in (place, place + inwards * stride)
            )
            if on_wall.sum() > 1e-5 * beside.sum():
                return False
    return True
