"""Making a plan: gather the states that may be the lowest, and run the pilots that the policy asks for."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mbda.activity import working_seconds
from mbda.dmc.effort import crowd, fewest_walkers
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.model.remarks import unvisited_holes
from mbda.parallel.control import Control, Progress
from mbda.planning.measurement import STRIDE, Measurement, Request, Setup
from mbda.planning.pilot import Pilot
from mbda.planning.plan import Plan, choices_of, timed
from mbda.planning.policy import Choices, decide
from mbda.planning.situation import Contender, Situation
from mbda.planning.time_step import Step
from mbda.problem import FEWEST_WALKERS, Problem
from mbda.survey.search import resolving_step
from mbda.vmc.building import Builder
from mbda.vmc.challengers import PLACINGS, Challenger, Gaussians, overlap, random_gaussians
from mbda.vmc.failures import NoTrialFunction
from mbda.vmc.first_guesses import lowest_by_levels
from mbda.vmc.typed import drawn_from, optimised
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction

TYPED, UNGUIDED, GIVEN = "trial.psi as typed", "unguided walkers", "the config sets it"
RESEMBLES = 0.2  # the squared overlap from which a typed function will find the state of an automatic one
SHORTEST_SET_UP = 10.0  # seconds, that it may take however small run.max_seconds is
MOST_IMAGES_TO_COMPARE, MOST_CLASSES_DRAWN = 100, 4


class State(NamedTuple):
    """A class, and any trial function with which to sample it."""

    name: str
    label: int
    psi: WaveFunction | None = None


class Selection(NamedTuple):
    """The state that a run samples, with all that was learnt in choosing it."""

    state: State
    mirrors: str
    challengers: list[Challenger]
    notes: list[str]
    decisions: list[dict[str, Any]]


class Planner:
    def __init__(self, problem: Problem, control: Control) -> None:
        self.seed = choices_of(problem)["run.seed"]
        self.problem = timed(problem).with_keys({"run.seed": self.seed})
        allowed = max(problem.settings.run.max_seconds or math.inf, SHORTEST_SET_UP)
        self.control = replace(control, began=working_seconds(), set_up_seconds=allowed)
        self._pilots: dict[tuple[State, Setup], Pilot] = {}
        self._measured: dict[tuple[State, Setup], Measurement | None] = {}
        self._seconds: dict[str, float] = defaultdict(float)  # by purpose
        self._challengers: list[Challenger] = []
        self._notes: list[str] = []
        self._decisions: list[dict[str, Any]] = []

    def select(self) -> Selection:
        """Find the lowest state, its trial function and its group of images."""
        problem = self.problem
        unguided = [State(problem.group.describe(label), label) for label in self._classes()]
        with self._timed("challengers"):
            labels = [] if problem.together else [own.label for own in unguided[:MOST_CLASSES_DRAWN]]
            drawn = [own for label in labels for own in random_gaussians(problem, label, self.seed)]
        gaussians = sorted(drawn, key=lambda own: own.challenger.energy)[:PLACINGS]
        self._challengers += [own.challenger for own in gaussians[:1]]
        if problem.settings.trial.psi == "auto":
            try:
                return self._automatic([own.label for own in unguided], gaussians)
            except NoTrialFunction as reason:
                self._notes.append(f"The run has no trial function: {reason}.")
                self._log("trial function", "none", str(reason), "building")
                self.problem = problem.with_keys({"trial.psi": "none"})
        state, _ = self._compared(unguided[:1] if problem.together else unguided)
        if psi := self.problem.trial_for(state.label):
            return self._typed(
                state._replace(name=TYPED, psi=psi), [g for g in drawn if g.label == state.label]
            )
        return self._selection(state, problem.group.mirrors)

    def plan(self, selection: Selection) -> Plan:
        """Choose the time step and the population for a selection, which may be that of another run."""
        state, trial = selection.state, self.problem.settings.trial
        built = state.psi.stored() if isinstance(state.psi, AutomaticTrial) else None
        kind = "auto" if built else "none" if trial.psi == "auto" else trial.psi
        self.problem = problem = self.problem.with_keys(
            {"trial.psi": kind, "method.mirrors": selection.mirrors}
        )
        if built and state.psi and state.psi.frame is not problem.frame:
            state = state._replace(psi=AutomaticTrial.restored(built, problem.frame))
        run, self._decisions = problem.settings.run, list(selection.decisions)
        chosen = self.step_for(state)
        walkers = run.walkers or chosen.walkers
        if built and problem.settings.forward_walking and not run.walkers:
            walkers = max(walkers, min(FEWEST_WALKERS * problem.group.dilution, problem.most_walkers))
        choices = choices_of(problem.with_keys({"run.time_step": chosen.length, "run.walkers": walkers}))
        if not run.steps_per_leg:
            choices["run.steps_per_leg"] = int(
                max(1, min(choices["run.steps_per_leg"], chosen.longest_leg / chosen.length))
            )
        step_reason, walkers_reason = chosen.reasons
        self._log(
            "time step",
            chosen.length,
            GIVEN if run.time_step else step_reason,
            "measuring the time-step error",
        )
        self._log("walkers", walkers, GIVEN if run.walkers else walkers_reason)

        classes = problem.candidate_classes if problem.together else [state.label]
        notes = [*problem.notes, *selection.notes]
        if (count := len(problem.symmetry.open_classes)) > 1 and not problem.together:
            notes.append(f"Of {count} open classes, sampled: {problem.group.describe(state.label)}.")
        typed = state.psi.values if state.psi and not built else None
        return Plan(
            choices=choices,
            classes=classes,
            side=problem.symmetry.side.tolist(),
            reference_energy=state.psi.statistics.energy
            if isinstance(state.psi, AutomaticTrial)
            else problem.survey.scales.energy,
            trial_parameters=None
            if typed is None
            else {name: float(np.asarray(typed[name])) for name in trial.parameters},
            notes=[*notes, *unvisited_holes(problem.hamiltonian, problem.settings)],
            rung=chosen.bias,
            placement={name: values.tolist() for name, values in problem.frame.placement._asdict().items()},
            challengers=selection.challengers,
            decisions=self._decisions,
            built=built,
        )

    def step_for(self, state: State) -> Step:
        step = self._solve([state], chooses_step=True).step
        assert step
        return step

    def _solve(self, states: Sequence[State], **known: Any) -> Choices:
        """Measure whatever the policy asks for, until it has decided."""
        situation = self._situation(states)._replace(**known)
        while True:
            measured = {
                setup._replace(contender=states.index(state)): found
                for (state, setup), found in self._measured.items()
                if state in states
            }
            answer = decide(situation, measured, self.control.is_late())
            if not isinstance(answer, Request):
                return answer
            with self._timed(answer.purpose):
                self._measure(states[answer.setup.contender], answer)

    def _classes(self) -> list[int]:
        """Return the classes that may be the lowest, less any that the one-body levels alone rule out."""
        if self.problem.together or self.problem.settings.trial.psi == "auto":
            return self.problem.candidate_classes
        labels, beaten = lowest_by_levels(self.problem)
        self._challengers += beaten
        return labels

    def _automatic(self, labels: list[int], gaussians: Sequence[Gaussians]) -> Selection:
        with self._timed("building"):
            builder = self._builder(labels, gaussians)
            builder.enrich()
            states = [State(*own) for own in builder.contenders()]
        self._challengers += builder.beaten
        state, _ = self._compared(states)
        chosen = self._tried(state, may_enrich=True)
        with self._timed("building"):  # what the sign and the step would cost could not be known before
            is_richer = chosen.images.work_at_stake and builder.go_on(state.name, chosen.images.work_at_stake)
            state = State(*builder.contenders()[0]) if is_richer else state
        chosen = self._tried(state)
        if chosen.objection:
            raise NoTrialFunction(chosen.objection)
        assert isinstance(state.psi, AutomaticTrial)
        vmc = state.psi.statistics
        why = f"it has a variational energy of {vmc.energy:.7g}, and a variance of {vmc.variance:.2g}"
        self._log(
            "trial function",
            f"{state.name}, with {vmc.parameters} parameters",
            why,
            "building",
            "trying unguided walkers",
        )
        self._log(
            "images",
            chosen.images.mirrors,
            chosen.images.reason,
            "trying the trial function",
        )
        self._challengers += [
            Challenger(UNGUIDED, own.energy, own.error, is_bound=False) for own in chosen.found.values()
        ]
        return self._selection(self._widened(state, chosen.images.mirrors), chosen.images.mirrors)

    def _selection(self, state: State, mirrors: str) -> Selection:
        return Selection(state, mirrors, self._challengers, self._notes, self._decisions)

    def _tried(self, state: State, may_enrich: bool = False) -> Choices:
        symmetry, plain = self.problem.symmetry, State(UNGUIDED, state.label)
        checks = symmetry.sign_free and symmetry.group.can_switch
        groups = [symmetry.group] if symmetry.sign_free else symmetry.groups or [symmetry.group]
        images = {group.mirrors: group.count for group in groups}
        states = [state, plain] if checks else [state]
        return self._solve(states, images=images, unguided=1 if checks else None, may_enrich=may_enrich)

    def _typed(self, state: State, gaussians: Sequence[Gaussians]) -> Selection:
        """Optimise a typed function, and set it against any automatic one that it does not resemble."""
        problem, others = self.problem, list[State]()
        assert state.psi
        with self._timed("building"):
            if problem.settings.trial.optimize:
                values, notes = optimised(problem, state.psi, self.seed, self.control)
                state, self._notes = state._replace(psi=state.psi.with_values(values)), self._notes + notes
            assert state.psi
            try:
                builder = self._builder([state.label], gaussians)
                ours = state.psi, drawn_from(problem, state.psi, self.seed, self.control)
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
        problem = self.problem.with_keys({"run.time_step": self._first_step(True), "run.steps_per_leg": None})
        return Builder(problem, labels, self.seed, self.control, gaussians)

    def _compared(self, states: Sequence[State]) -> tuple[State, Choices]:
        smallest = next(iter(self.problem.symmetry.groups), self.problem.group)
        is_large = self.problem.group.count > MOST_IMAGES_TO_COMPARE and all(own.psi for own in states)
        chosen = self._solve(states, mirrors=(smallest if is_large else self.problem.group).mirrors)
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

    def _situation(self, states: Sequence[State]) -> Situation:
        problem = self.problem
        vmc = [own.psi.statistics[:3] if isinstance(own.psi, AutomaticTrial) else () for own in states]
        return Situation(
            run=problem.settings.run,
            contenders=[
                Contender(bool(own), bool(state.psi), *own) for state, own in zip(states, vmc, strict=True)
            ],
            images={},
            mirrors=problem.group.mirrors,
            natural_step=problem.survey.scales.natural_step,
            first_step=self._first_step(any(vmc)),
            walkers=(fewest_walkers(problem), problem.walkers, crowd(problem)),
            plain_cost=problem.plain_cost,
            has_observables=problem.settings.forward_walking or bool(problem.settings.output.histograms),
            has_cusps=problem.hamiltonian.coulomb_energy > 0,
            may_escape=problem.survey.scales.allows_escape,
        )

    def _first_step(self, is_built: bool) -> float:
        """Where several cores can meet, a step beyond the natural one says little of a mixed estimator."""
        survey, terms = self.problem.survey, self.problem.action.pair_terms
        natural, is_crowded = survey.scales.natural_step, is_built and sum(len(t.members) for t in terms) > 2
        return min(resolving_step(survey.search, natural), natural / (STRIDE if is_crowded else 1))

    def _measure(self, state: State, request: Request) -> None:
        key, setup = (state, request.setup._replace(contender=0)), request.setup
        try:
            if key not in self._pilots:
                keys = {
                    "run.time_step": setup.step,
                    "run.steps_per_leg": setup.steps_per_leg,
                    "method.mirrors": setup.mirrors,
                }
                problem = self.problem.with_keys(
                    keys | ({} if state.psi or self.problem.psi else {"trial.psi": "none"})
                )
                labels = problem.candidate_classes if problem.together else [state.label]
                self.control.tell(Progress(request.purpose))
                walk = Walk(problem, labels, self._widened(state, setup.mirrors).psi)
                entropy = [self.seed, 40, state.label, len(self._pilots)]
                seed = int(np.random.default_rng(entropy).integers(2**62))
                self._pilots[key] = Pilot(walk, setup.walkers, setup.paired, seed, self.control)
            self._measured[key] = self._pilots[key].measure(request)
        except SurfaceError:
            raise
        except RunError:  # the run itself will meet the same fault, and report it with its file
            self._measured[key] = None

    def _widened(self, state: State, mirrors: str) -> State:
        group = self.problem.symmetry.with_mirrors(mirrors).group
        if group is self.problem.group or not isinstance(state.psi, AutomaticTrial):
            return state
        return state._replace(psi=state.psi.widened_for(group))

    def _log(self, what: str, choice: object, why: str, *purposes: str) -> None:
        seconds = sum(self._seconds.pop(purpose, 0.0) for purpose in purposes)
        self._decisions.append({"what": what, "choice": choice, "why": why, "seconds": round(seconds, 2)})

    @contextmanager
    def _timed(self, purpose: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self._seconds[purpose] += time.monotonic() - began


def make_plan(problem: Problem, control: Control, selection: Selection | None = None) -> Plan:
    """Make every choice that the config leaves open. `selection` is that of another run, to serve again."""
    planner = Planner(problem, control)
    return planner.plan(selection or planner.select())


def remeasured(plan: Plan, problem: Problem, control: Control) -> Plan:
    """Return a stored plan, with its time-step error measured to the accuracy that is asked for now."""
    state = State("the stored state", plan.classes[0], plan.trial(problem))
    bias = Planner(problem, control).step_for(state).bias
    return replace(plan, rung=bias) if bias else plan
