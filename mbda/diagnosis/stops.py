"""The warnings with which a run ends early."""

from mbda.diagnosis.caution import FATAL, Caution
from mbda.diagnosis.setup import setup_cautions
from mbda.dmc.faults import Collapse
from mbda.dmc.simulation import Simulation
from mbda.errors import RunError
from mbda.model.remarks import describe_hole
from mbda.problem import Problem


def failure(error: RunError, problem: Problem) -> Caution:
    """Return the warning for a failed leg, with the likeliest cause of a collapse."""
    if not isinstance(error, Collapse):
        return Caution("failure", str(error))
    if any(own.kind in FATAL for own in setup_cautions(problem)):  # which has a warning of its own
        return Caution("failure", str(error))
    if (surface := problem.hamiltonian.surface) and surface.hole:
        return Caution(
            "failure",
            str(error),
            f"The cause is {describe_hole(surface.hole, surface.floor, problem.settings)}",
        )
    if problem.hamiltonian.basin.centre is not None:
        hole = problem.hamiltonian.basin.barriers[-1].hole
        return Caution("failure", str(error), f"Walkers may have reached the hole at {hole}. Wall it off.")
    if error.vanished and (
        problem.survey.landscape.rough or problem.survey.search.at(problem.time_step).jagged
    ):
        verb = "Move run.start to" if problem.settings.run.start else "Give as run.start"
        return Caution("failure", str(error), f"{verb} a place that no wall forbids.")
    return Caution("failure", str(error), "Lower run.time_step.")


def sign_decayed(simulation: Simulation) -> Caution:
    """Return the warning for a run whose amplitudes have cancelled, with the remedies not yet tried."""
    walk = simulation.population.walk
    problem = walk.problem
    untried = {
        'method.scheme = "averaged"': problem.scheme != "averaged",
        'method.mirrors = "full"': problem.group.mirrors != "full"
        and not problem.survey.scales.free_axes
        and (
            not problem.symmetry.groups
            or problem.settings.method.mirrors != "auto"
            or len(problem.symmetry.groups) > 2
        ),
        'trial.psi = "auto", which restarts': not problem.wants_automatic,
    }
    advice = " or ".join(name for name, helps in untried.items() if helps)
    return Caution(
        "sign",
        f"The sign has decayed: by imaginary time {simulation.legs * simulation.leg_time:.3g} the walkers' "
        "amplitudes cancel, and going on would add only noise.",
        f"Use more walkers for a shorter time{', or ' * bool(advice)}{advice}.",
    )


def never_settled(simulation: Simulation) -> Caution:
    """Return the warning for a run that gave up waiting for equilibrium."""
    if not simulation.population.walk.problem.survey.scales.allows_escape:
        return Caution(
            "not_equilibrated",
            "The walkers never settled: the system has a motion that is thousands of times slower than its "
            "fastest.",
            "Set run.equilibration and run.duration, to wait for it.",
        )
    return Caution(
        "unbound",
        "The walkers never settled: the cloud keeps spreading or the energy keeps drifting. There is "
        "probably no bound state of this symmetry.",
        "If one is very weakly bound, set run.equilibration and run.duration.",
    )
