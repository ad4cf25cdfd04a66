"""The warnings that pooled projections were too short, or too long, or began from a blend of states."""

from collections.abc import Iterator

from mbda.analysis.energy import EnergyAnalysis
from mbda.analysis.transient import TransientEstimate
from mbda.config.units import Unit
from mbda.diagnosis.caution import Caution

STILL_FALLING, TOLERATED, CLEAR = 3.5, 1.5, 5.0  # errors


def transient_cautions(
    transient: TransientEstimate, analysis: EnergyAnalysis, unit: Unit
) -> Iterator[Caution]:
    """Warn if the kept legs have no sign left, or if their energy may still be too high."""
    if transient.kept.signal_over_noise(analysis.best.block) < CLEAR:
        yield Caution(
            "sign",
            "The sign has decayed in the part of each projection that is kept, so the energy is a ratio "
            "of noise.",
            "Lower run.equilibration, or raise run.walkers.",
        )
    bias, fall = transient.levelling
    tolerated = TOLERATED * analysis.best.error + 1e-11 * abs(analysis.best.mean)
    if fall > STILL_FALLING or bias > tolerated:
        is_bound = analysis.name == "projected"
        claim = "is an upper bound, and may be too high" if is_bound else "may be off"
        yield Caution(
            "upper_bound" if is_bound else "sign",
            "The energy had not been seen to level off when the projections ended, at imaginary time "
            f"{transient.length:.3g}. It {claim} by "
            f"{unit.show(bias, '.1g')}{' or more' * (fall > STILL_FALLING)}.",
            "A longer run.equilibration projects further, at the price of more noise.",
        )
    if transient.blend_bias > tolerated:
        yield Caution(
            "upper_bound",
            f"Another state of this class lies within about {unit.show(transient.splitting, '.1g')}, "
            "too close for the projections to part the two. The energy is an upper bound, and may be too "
            f"high by {unit.show(transient.blend_bias, '.1g')} or more.",
            "Each run.seed blends them differently: run several, and take the lowest as the best bound.",
        )
