"""The warning that pooled projections were too short."""

from collections.abc import Iterator

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.sampling.restarts import Projections

STILL_FALLING, TOLERATED = 3.5, 1.5  # errors


def projection_cautions(projections: Projections, analysis: EnergyAnalysis) -> Iterator[Caution]:
    bias, fall = projections.levelling()
    if fall > STILL_FALLING or bias > TOLERATED * analysis.best.error + 1e-11 * abs(analysis.best.mean):
        yield Caution(
            "upper_bound",
            "The energy had not been seen to level off when the projections ended, at imaginary time "
            f"{projections.length * projections.leg_time:.3g}. It is an upper bound, and may be too high by "
            f"{bias:.1g} Ha{' or more' * (fall > STILL_FALLING)}.",
            "A longer run.equilibration projects further, at the price of more noise.",
        )
