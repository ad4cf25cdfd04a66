"""The pilots of one set-up, run as the policy asks for them, and the log of what was decided."""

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
from mbda.parallel.control import Control, Progress
from mbda.planning.measurement import STRIDE, Measurement, Request, Setup
from mbda.planning.pilot import Pilot
from mbda.planning.plan import choices_of, with_surface_timed
from mbda.planning.policy import Choices, decide
from mbda.planning.situation import Contender, Situation
from mbda.problem import Problem
from mbda.survey.search import resolving_step
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction

SHORTEST_SET_UP = 10.0  # seconds, that it may take however small run.max_seconds is


class State(NamedTuple):
    """A class, and any trial function with which to sample it."""

    name: str
    label: int
    psi: WaveFunction | None = None


class Pilots:
    """Whatever has been measured is kept, so no later question repeats it."""

    def __init__(self, problem: Problem, control: Control) -> None:
        self.given, self.seed = problem, choices_of(problem)["run.seed"]
        self.problem = with_surface_timed(problem).with_keys({"run.seed": self.seed})
        allowed = max(problem.settings.run.max_seconds or math.inf, SHORTEST_SET_UP)
        self.control = replace(control, began=working_seconds(), set_up_seconds=allowed)
        self.decisions: list[dict[str, Any]] = []
        self._pilots: dict[tuple[State, Setup], Pilot] = {}
        self._measured: dict[tuple[State, Setup], Measurement | None] = {}
        self._seconds: dict[str, float] = defaultdict(float)  # by purpose

    def solve(self, states: Sequence[State], **known: Any) -> Choices:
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
            with self.timed(answer.purpose):
                self._measure(states[answer.setup.contender], answer)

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
            first_step=self.first_step(any(vmc)),
            walkers=(fewest_walkers(problem), problem.walkers, crowd(problem)),
            plain_cost=problem.plain_cost,
            has_observables=problem.settings.forward_walking or bool(problem.settings.output.histograms),
            is_costly=problem.is_costly,
            has_cusps=problem.hamiltonian.coulomb_energy > 0,
            may_escape=problem.survey.scales.allows_escape,
        )

    def first_step(self, is_built: bool) -> float:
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
                walk = Walk(problem, labels, self.widened(state, setup.mirrors).psi)
                entropy = [self.seed, 40, state.label, len(self._pilots)]
                seed = int(np.random.default_rng(entropy).integers(2**62))
                self._pilots[key] = Pilot(walk, setup.walkers, setup.paired, seed, self.control)
            with np.errstate(all="ignore"):
                self._measured[key] = self._pilots[key].measure(request)
        except SurfaceError:
            raise
        except RunError:  # the run itself will meet the same fault, and report it with its file
            self._measured[key] = None

    def widened(self, state: State, mirrors: str) -> State:
        """Return the state with the importance that suits another group of images."""
        group = self.problem.symmetry.with_mirrors(mirrors).group
        if group is self.problem.group or not isinstance(state.psi, AutomaticTrial):
            return state
        return state._replace(psi=state.psi.widened_for(group))

    def log(self, what: str, choice: object, why: str, *purposes: str) -> None:
        """Record a decision, with the seconds that have gone on some `purposes`."""
        seconds = sum(self._seconds.pop(purpose, 0.0) for purpose in purposes)
        self.decisions.append({"what": what, "choice": choice, "why": why, "seconds": round(seconds, 2)})

    @contextmanager
    def timed(self, purpose: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self._seconds[purpose] += time.monotonic() - began
