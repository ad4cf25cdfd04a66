"""Warnings that need no sampling. `mbda check` shows them too."""

from collections.abc import Iterator

from mbda.diagnosis.caution import Caution
from mbda.diagnosis.time_step import structure_cautions
from mbda.problem import Problem

SOLID = 0.15  # the width of a particle over its spacing, below which a cluster keeps its shape

UNUSABLE_TRIAL = Caution(
    "trial",
    "trial.psi has no part with the symmetry of the state, so the run went without it. The energy is still "
    "right, but its error bar is larger.",
    "Give the trial function the state's exchange sign and parity.",
)


def setup_cautions(problem: Problem) -> Iterator[Caution]:
    """Warn of faults in the potential, the start, the time step and a typed trial function."""
    remedy = "Give each constant its units, or set system.natural_units = true if hbar = c = 1."
    yield from (Caution("units", own.finding, remedy) for own in problem.settings.unit_faults if own.is_grave)
    faults = [*_minima(problem), *_terms(problem)]
    yield from dict.fromkeys(faults)
    if not (faults or problem.propagating):
        yield from structure_cautions(problem)
    if problem.settings.trial.typed and not (problem.psi or problem.propagating):
        yield UNUSABLE_TRIAL


def _minima(problem: Problem) -> Iterator[Caution]:
    minima = problem.survey.landscape.minima
    if minima.hole:
        yield Caution(
            "no_bottom",
            f"The potential has no bottom: it falls without limit, for instance towards {minima.hole}. "
            "There is no ground state.",
            "Add a term that confines the particles.",
        )
    if minima.pole:
        yield Caution(
            "singularity",
            f"The potential has an attractive singularity at {minima.pole}, where the step's weight has no "
            "finite mean, so the energy cannot be trusted.",
            "Write it as a term in one distance, which is weighed exactly, plus a finite remainder.",
        )
    isomers = problem.survey.landscape.isomers
    if isomers and not isomers.confirmed and problem.survey.scales.widths.max() < SOLID * isomers.spacing:
        yield Caution(
            "start",
            "Independent searches for the lowest arrangement of the particles did not agree, and walkers "
            "cannot leave the one they start in. A lower isomer may exist.",
            "" if problem.settings.run.start else "Give the lowest known structure as run.start.",
        )


def _terms(problem: Problem) -> Iterator[Caution]:
    for term in problem.survey.landscape.rough:
        profile, name = term.bare, problem.frame.name_of(term.members[0])
        if (place := term.two_body.collapse()) is not None:
            yield Caution(
                "singularity",
                f"Where {name} is {place:.4g}, the attraction is so singular that there is no lowest state.",
                "Cut it off, or add a hard core with wall(...).",
            )
        elif not problem.action.pair_terms and (
            poles := [pole for pole in profile.poles() if pole.strength < 0]
        ):
            yield Caution(
                "singularity",
                f"Under this action the weight of the attraction where {name} is {poles[0].place:.4g} has no "
                "finite mean, so the energy cannot be trusted.",
                "Start a new run." if problem.action.name == "auto" else 'Use method.action = "auto".',
            )
    if problem.hamiltonian.coulomb_energy and problem.action.name == "trotter":
        yield Caution(
            "singularity",
            "The plain Trotter weight of a Coulomb attraction has no finite mean, so this energy cannot be "
            "trusted.",
            'Use method.action = "auto".',
        )
