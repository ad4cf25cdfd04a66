"""All that is learnt from the potential alone, before any walker moves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mbda.config.settings import Propagate
from mbda.model.hamiltonian import Hamiltonian
from mbda.survey.landscape import survey_landscape
from mbda.survey.occupations import occupations_of
from mbda.survey.rough import landmark_points, rough_terms
from mbda.survey.scales import Scales
from mbda.survey.search import Search


class Survey:
    """The landscape of a Hamiltonian, its scales, and (K, n) `probes` at which to test its symmetries."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        free_axes: tuple[int, ...],
        odd: Sequence[int],
        start: Sequence[Sequence[float]] | None,
        pair_actions: bool,
        propagate: Propagate | None = None,
    ) -> None:
        """Survey for a state that is odd under the reflections `odd`, from the user's `start` if any."""
        self.hamiltonian, self.free_axes = hamiltonian, free_axes
        self._start, self._pair_actions = start, pair_actions
        self.landscape = survey_landscape(hamiltonian, free_axes, odd)
        self.scales = self.landscape.scales
        if propagate:
            self._follow(propagate)
        with np.errstate(all="ignore"):
            self.occupations = None if propagate or start else occupations_of(self.landscape)
        if self.occupations and self.occupations.has_several_wells:
            self.scales = self.occupations.spread_over_wells(self.scales)
        self.probes = np.hstack([self.scales.probes(), landmark_points(self.landscape.families, self.scales)])

    @cached_property
    def start(self) -> Scales:
        """The cloud in which walkers begin."""
        given = self._start
        return self.landscape.around(self.hamiltonian.frame.from_users(given)) if given else self.scales

    @cached_property
    def search(self) -> Search:
        """The search for structure that no pair action takes care of."""
        bare = [term for term in self.landscape.rough if not (term.has_pair_action and self._pair_actions)]
        cloud = self.start.cloud(256, np.random.default_rng(16), 1.7)
        return Search(self.hamiltonian, bare, self.landscape.smoothed.typed, cloud)

    def _follow(self, propagate: Propagate) -> None:
        """Make the cloud as wide as diffusion makes it, or as the potential lets it be."""
        self.scales = replace(
            self.scales,
            centres=np.reshape(propagate.start, (-1, 1)),
            widths=np.sqrt(propagate.time / self.hamiltonian.frame.cartesian_masses)[:, None],
            frequencies=np.maximum(self.scales.frequencies, 1 / propagate.time),
        )
        rough = rough_terms(self.landscape.families, self.scales, 2 * self.scales.natural_step)
        self.landscape = self.landscape._replace(rough=rough)
