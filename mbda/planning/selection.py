"""Choosing the state: gather those that may be the lowest, and set them against each other."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mbda.dmc.transient import CLOSE
from mbda.errors import RunError
from mbda.planning.pilots import Pilots, State
from mbda.planning.policy import Choices
from mbda.problem import Problem
from mbda.vmc.building import Builder
from mbda.vmc.challengers import PLACINGS, Challenger, Gaussians, overlap, random_gaussians
from mbda.vmc.failures import NoTrialFunction
from mbda.vmc.first_guesses import lowest_by_levels
from mbda.vmc.typed import drawn_from, optimised
from mbda.wavefunction.automatic import AutomaticTrial

TYPED, UNGUIDED = "trial.psi as typed", "unguided walkers"
RESEMBLES = 0.2  # the squared overlap from which a typed function will find the state of an automatic one
MOST_IMAGES_TO_COMPARE, MOST_CLASSES_DRAWN = 100, 4


class Selection(NamedTuple):
    """The state that a run samples, with all that was learnt in choosing it."""

    state: State
    mirrors: str
    challengers: list[Challenger]
    notes: list[str]
    decisions: list[dict[str, Any]]
    is_blend: bool = False  # whether its function may hold a second state, too close to project out


class Selector:
    """One search for the lowest state, which collects what that state has beaten."""

    def __init__(self, pilots: Pilots) -> None:
        self._pilots, self._challengers, self._notes = pilots, list[Challenger](), list[str]()
        self._seed, self._control, self._log = pilots.seed, pilots.control, pilots.log

    @property
    def _problem(self) -> Problem:
        return self._pilots.problem

    def select(self) -> Selection:
        """Find the lowest state, its trial function and its group of images."""
        problem = self._problem
        unguided = [State(problem.group.describe(label), label) for label in self._classes()]
        with self._pilots.timed("challengers"):
            labels = [] if problem.together else [own.label for own in unguided[:MOST_CLASSES_DRAWN]]
            drawn = [own for label in labels for own in random_gaussians(problem, label, self._seed)]
        gaussians = sorted(drawn, key=lambda own: own.challenger.energy)[:PLACINGS]
        self._challengers += [own.challenger for own in gaussians[:1]]
        if problem.settings.trial.psi == "auto":
            try:
                return self._automatic([own.label for own in unguided], gaussians)
            except NoTrialFunction as reason:
                self._notes.append(f"The run has no trial function: {reason}.")
                self._log("trial function", "none", str(reason), "building")
                self._pilots.problem = problem.with_keys({"trial.psi": "none"})
        state, _ = self._compared(unguided[:1] if problem.together else unguided)
        if psi := self._problem.trial_for(state.label):
            return self._typed(
                state._replace(name=TYPED, psi=psi), [g for g in drawn if g.label == state.label]
            )
        return self._selection(state, problem.group.mirrors)

    def _classes(self) -> list[int]:
        """Return the classes that may be the lowest, less any that the one-body levels alone rule out."""
        if self._problem.together or self._problem.settings.trial.psi == "auto":
            return self._problem.candidate_classes
        labels, beaten = lowest_by_levels(self._problem)
        self._challengers += beaten
        return labels

    def _automatic(self, labels: list[int], gaussians: Sequence[Gaussians]) -> Selection:
        with self._pilots.timed("building"):
            builder = self._builder(labels, gaussians)
            builder.enrich()
            states = [State(*own) for own in builder.contenders()]
        self._challengers += builder.beaten
        state, _ = self._compared(states)
        chosen = self._tried(state, may_enrich=True)
        with self._pilots.timed("building"):  # now that the cost of the sign and of the step is known
            is_richer = chosen.images.work_at_stake and builder.go_on(state.name, chosen.images.work_at_stake)
            state = State(*builder.contenders()[0]) if is_richer else state
        chosen = self._tried(state)
        if chosen.objection:
            raise NoTrialFunction(chosen.objection)
        assert isinstance(state.psi, AutomaticTrial)
        vmc = state.psi.statistics
        why = f"it has a variational energy of {vmc.energy:.7g}, and a variance of {vmc.variance:.2g}"
        choice = f"{state.name}, with {vmc.parameters} parameters"
        self._log("trial function", choice, why, "building", "trying unguided walkers")
        self._log("images", chosen.images.mirrors, chosen.images.reason, "trying the trial function")
        self._challengers += [
            Challenger(UNGUIDED, own.energy, own.error, is_bound=False) for own in chosen.found.values()
        ]
        selection, found = (
            self._selection(self._pilots.widened(state, chosen.images.mirrors), chosen.images.mirrors),
            chosen.images.found,
        )
        return selection._replace(
            is_blend=bool(found and found.decay_rate and vmc.gap * found.relaxation_time < CLOSE)
        )

    def _selection(self, state: State, mirrors: str) -> Selection:
        return Selection(state, mirrors, self._challengers, self._notes, self._pilots.decisions)

    def _tried(self, state: State, may_enrich: bool = False) -> Choices:
        symmetry, plain = self._problem.symmetry, State(UNGUIDED, state.label)
        checks = symmetry.sign_free and not symmetry.group.needs_reader(state.label)
        groups = [symmetry.group] if symmetry.sign_free else symmetry.groups or [symmetry.group]
        images = {group.mirrors: group.count for group in groups}
        states = [state, plain] if checks else [state]
        return self._pilots.solve(
            states, images=images, unguided=1 if checks else None, may_enrich=may_enrich
        )

    def _typed(self, state: State, gaussians: Sequence[Gaussians]) -> Selection:
        """Optimise a typed function, and set it against any automatic one that it does not resemble."""
        problem, others = self._problem, list[State]()
        assert state.psi
        with self._pilots.timed("building"):
            if problem.settings.trial.optimize:
                values, notes = optimised(problem, state.psi, self._seed, self._control)
                state, self._notes = state._replace(psi=state.psi.with_values(values)), self._notes + notes
            assert state.psi
            try:
                builder = self._builder([state.label], gaussians)
                ours = state.psi, drawn_from(problem, state.psi, self._seed, self._control)
                for name, label, trial in builder.contenders():
                    if overlap(ours, (trial, trial.start)) < RESEMBLES:
                        others.append(State(name, label, trial))
                    else:
                        self._challengers.append(
                            Challenger(f"an automatic function, {name}", *trial.statistics[:2])
                        )
            except NoTrialFunction:
                pass  # and the typed one is no worse for it
        winner, chosen = self._compared([state, *others])
        if winner is state and others and chosen.found[0].leaks:  # its walkers have left it for that state
            winner = others[0]
        if winner is not state:
            self._challengers = [own for own in self._challengers if own.name not in (winner.name, TYPED)]
            self._log("trial function", winner.name, "the typed one is not of the lowest state", "building")
        return self._selection(winner, problem.group.mirrors)

    def _builder(self, labels: list[int], gaussians: Sequence[Gaussians] = ()) -> Builder:
        """Return a builder whose work does not depend on the keys that a plan fills in."""
        problem = self._problem.with_keys(
            {"run.time_step": self._pilots.first_step(True), "run.steps_per_leg": None}
        )
        return Builder(problem, labels, self._seed, self._control, gaussians)

    def _compared(self, states: Sequence[State]) -> tuple[State, Choices]:
        group = self._problem.group
        if group.count > MOST_IMAGES_TO_COMPARE and all(own.psi for own in states):
            group = next(iter(self._problem.symmetry.groups), group)
        chosen = self._pilots.solve(states, mirrors=group.mirrors)
        winner = states[chosen.contender]
        if len(states) > 1 and all(own.faded for own in chosen.found.values()):
            raise RunError("The sign decayed in every class before they could be compared. Set state.parity.")
        for i, doubt in chosen.doubts.items():
            energy, error = chosen.found[i][:2] if i in chosen.found else (math.nan, math.nan)
            self._challengers.append(
                Challenger(states[i].name, energy, error, doubt, False, states[i].label != winner.label)
            )
        if len(states) > 1:
            self._log(
                "state", winner.name, f"it is the lowest of {len(states)} in short runs", "comparing states"
            )
        return winner, chosen
