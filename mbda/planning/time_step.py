"""Choosing the time step, and bounding its error, from measurements on the system itself."""

from collections.abc import Iterator

from mbda.dmc.effort import fewest_walkers, rounded_walkers
from mbda.dmc.walk import Walk
from mbda.parallel.control import Control, Progress
from mbda.planning.bias import LOWEST_ORDER, Evidence, TooCoarse, estimate_bias
from mbda.planning.correlated import STRIDE
from mbda.problem import Problem
from mbda.survey.scales import round_step
from mbda.survey.search import resolving_step
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction

MOST_ESTIMATES = 5

# In natural steps:
LONGEST, SHORTEST, SHORTEST_ON_REQUEST, SHORTEST_AT_A_WALL = 2, 1 / 32, 1 / 2000, 1 / 8


def choose_step(
    problem: Problem,
    classes: list[int],
    psi: WaveFunction | None,
    seed: int,
    control: Control,
    elastic: bool = False,
) -> tuple[float, Evidence | None]:
    """Return the config's step or else the longest that is good enough, and the evidence on its error.

    An `elastic` run has a fixed amount of work, so a shorter step means fewer walkers.
    """
    control.tell(Progress("measuring the time-step error"))
    run, natural = problem.settings.run, problem.survey.scales.natural_step

    def descend(step: float) -> Iterator[tuple[Evidence, bool, float]]:
        """Yield all that is known after each estimate, whether that saw more than noise, and its step."""
        known = None
        for number in range(MOST_ESTIMATES):
            walkers = (
                rounded_walkers(problem.walkers * step / natural / STRIDE**number)
                if elastic
                else problem.walkers
            )
            walkers = max(walkers, fewest_walkers(problem) * elastic)
            changes = {"run.time_step": step / STRIDE**number, "run.walkers": walkers}
            walk = Walk(problem.with_keys(changes), classes, psi)
            order, own_seed = _slowest_order(walk.problem), (seed + 2**40 + number) % 2**63
            may_refuse = number < 2
            try:
                found = estimate_bias(walk, order, not run.time_step, may_refuse, own_seed, control)
            except TooCoarse:
                continue
            if found is None:
                return
            if found.is_too_coarse and may_refuse:
                continue
            known = known.followed_by(found) if known else found
            yield known, found.is_resolved(), found.bias.step

    crowded = isinstance(psi, AutomaticTrial) and is_crowded(problem)
    if run.time_step:
        # Four times a long step would tell nothing, so then the coarse walk takes the step itself.
        longest = natural / STRIDE * 1.5 if crowded else STRIDE * natural
        first = run.time_step if run.time_step < longest else run.time_step / STRIDE
        return run.time_step, _checked(descend(first), run.time_step)
    first = min(resolving_step(problem.survey.search, natural), natural / STRIDE if crowded else natural)
    shortest = natural * (SHORTEST_ON_REQUEST if run.target_error else SHORTEST)
    longest = LONGEST * natural if first == natural else first
    return _chosen(descend(first), first, shortest, longest, natural * SHORTEST_AT_A_WALL)


def is_crowded(problem: Problem) -> bool:
    """Return whether several cores can meet.

    Where they can, a step longer than the natural one says little of the mixed estimator's bias.
    """
    return sum(len(term.members) for term in problem.action.pair_terms) > 2


def _checked(estimates: Iterator[tuple[Evidence, bool, float]], step: float) -> Evidence | None:
    """Return the evidence on a given step.

    A bias that seems to matter gets a second estimate, in case its order is higher than was assumed.
    """
    first, resolved, _ = next(estimates, (None, False, 0.0))
    if (
        first
        and resolved
        and first.wanted_step < step / 2
        and first.bias.order < 2
        and first.bias.step == step
    ):
        return next(estimates, (first,))[0]
    return first


def _chosen(
    estimates: Iterator[tuple[Evidence, bool, float]],
    first: float,
    shortest: float,
    longest: float,
    at_a_wall: float,
) -> tuple[float, Evidence | None]:
    """Estimate the bias at ever shorter steps, until one is near enough to the step that it calls for."""
    step, known = first, None
    for known, resolved, measured in estimates:
        bias = known.bias
        longest = longest if bias.step == first else min(longest, STRIDE * bias.step)
        # Noise alone is no reason for a far shorter step. Nor is an error that no step could remove.
        wanted = known.wanted_step if known.is_resolved() else max(known.wanted_step, bias.step / 3)
        floor = at_a_wall if bias.order < 1 and wanted < shortest else shortest
        step = round_step(min(max(min(wanted, known.longest_leg), floor), longest))
        if not resolved or step >= measured / (8 if bias.order == 2 else 2.5) or measured <= 2 * floor:
            break
    return step, known


def _slowest_order(problem: Problem) -> float:
    """Return the lowest power of the time step that the error can have, within a correlated pair."""
    structures = [problem.survey.search.at(longer * problem.time_step) for longer in (1, 2)]
    if any(structure.wall or structure.thin for structure in structures):
        return LOWEST_ORDER
    if any(structure.jagged for structure in structures) or problem.action.pair_terms or problem.line_average:
        return 1.0
    if problem.hamiltonian.coulomb_pairs and problem.settings.system.has_own_axes:
        return 1.0  # the core is calibrated to leading order only
    return 1.5 if problem.hamiltonian.coulomb_pairs else 2.0
