"""The warnings that pooled projections were too short, or too long, or began from a blend of states."""

import math
from collections.abc import Iterator

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.dmc.transient import TransientSimulation

STILL_FALLING, TOLERATED, CLEAR = 3.5, 1.5, 5.0  # errors


def transient_cautions(projections: TransientSimulation, analysis: EnergyAnalysis) -> Iterator[Caution]:
    if projections.pool().aged(projections.first_kept or 0).signal_over_noise(analysis.best.block) < CLEAR:
        yield Caution(
            "sign",
            "The sign has decayed in the part of each projection that is kept, so the energy is a ratio "
            "of noise.",
            "Lower run.equilibration, or raise run.walkers.",
        )
    walk, (bias, fall) = projections.population.walk, projections.levelling()
    unit = walk.problem.settings.output.unit
    tolerated = TOLERATED * analysis.best.error + 1e-11 * abs(analysis.best.mean)
    if fall > STILL_FALLING or bias > tolerated:
        is_bound = analysis.name == "projected"
        claim = "is an upper bound, and may be too high" if is_bound else "may be off"
        yield Caution(
            "upper_bound" if is_bound else "sign",
            "The energy had not been seen to level off when the projections ended, at imaginary time "
            f"{projections.length * projections.leg_time:.3g}. It {claim} by "
            f"{unit.show(bias, '.1g')}{' or more' * (fall > STILL_FALLING)}.",
            "A longer run.equilibration projects further, at the price of more noise.",
        )
    if walk.built and (blend := projections.blend_bias()) > tolerated:
        splitting = math.hypot(walk.built.statistics.gap, 2 * walk.built.statistics.coupling)
        yield Caution(
            "upper_bound",
            f"Another state of this class lies within about {unit.show(splitting, '.1g')}, "
            "too close for the projections to part the two. The energy is an upper bound, and may be too "
            f"high by {unit.show(blend, '.1g')} or more.",
            "Each run.seed blends them differently: run several, and take the lowest as the best bound.",
        )
