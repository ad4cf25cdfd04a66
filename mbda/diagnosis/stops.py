"""The warnings with which a run ends early."""

from mbda.diagnosis.caution import Caution
from mbda.sampling.simulation import Simulation


def sign_decayed(simulation: Simulation) -> Caution:
    return Caution(
        "sign",
        f"The sign has decayed: by imaginary time {simulation.legs * simulation.leg_time:.3g} the walkers' "
        "amplitudes cancel, and going on would add only noise.",
        'Use more walkers for a shorter time, with method.scheme = "averaged" and mirrors = "full".',
    )


def never_settled(simulation: Simulation) -> Caution:
    return Caution(
        "unbound",
        "The walkers never settled: the cloud keeps spreading or the energy keeps drifting. There is "
        "probably no bound state of this symmetry.",
        "If one is very weakly bound, set run.equilibration and run.duration.",
    )
