"""From tuned entrants to the trial function of a run."""

from collections.abc import Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, apply, number, substitute, symbol, total
from mbda.model.field import Field
from mbda.vmc.candidate import Candidate
from mbda.vmc.failures import NoTrialFunction
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.automatic import AutomaticTrial, VmcStatistics
from mbda.wavefunction.narrowing import is_internal
from mbda.wavefunction.slater_jastrow import NORM, SlaterPart
from mbda.wavefunction.typed import symmetrised

MANY_IMAGES = 16


def frozen(candidates: Sequence[Candidate]) -> AutomaticTrial:
    """The sum of entrants of one class that sit in different wells. The first is the lowest."""
    best, slater = candidates[0].optimiser, candidates[0].optimiser.form.slater
    frame, group = slater.group.frame, slater.group
    count = 512 if frame.size <= 60 else 64
    clouds = [candidate.optimiser.drawn(count) for candidate in candidates]
    guides = [candidate.guide_without(_costly_on_images(candidate)) for candidate in candidates]
    psi, guide = (
        _summed(optimisers, candidates, clouds, slater)
        for optimisers in ([e.optimiser for e in candidates], guides)
    )
    start = np.hstack(
        [
            np.linalg.inv(m) @ cloud
            for e, cloud in zip(candidates, clouds, strict=True)
            for m in e.copies or [np.eye(frame.size)]
        ]
    )

    if frame.internal_axes and not is_internal(psi, best.scales, slater.probes[:, :256]):
        raise NoTrialFunction("the one that was tried only moves the centre of mass")
    hidden = max(candidate.hidden_variance for candidate in candidates)
    parameters = sum(len(candidate.optimiser.names) for candidate in candidates)
    statistics = VmcStatistics(
        *best.quality, hidden, parameters, 0.0, 0.0, *best.neighbour(candidates[0].crude.names)
    )
    return AutomaticTrial(
        frame, psi.expression, psi.values, guide=guide, start=start, statistics=statistics
    ).widened_for(group)


def _costly_on_images(candidate: Candidate) -> set[int]:
    """Repulsions between particles of different groups, which take a new value on nearly every image."""
    form = candidate.optimiser.form
    variables, groups = form.jastrow.shared.variables, form.slater.orbitals.groups
    return {
        v
        for v in form.jastrow.scalings
        if form.slater.group.count >= MANY_IMAGES
        and (coulomb_pair := variables.coulomb_pairs.get(variables.coordinates[v]))
        and coulomb_pair.coupling > 0
        and v not in form.jastrow.two_body_factors
        and not any(variables.particles[v] <= set(group.particles) for group in groups)
    }


def _summed(
    optimisers: Sequence[Optimiser],
    candidates: Sequence[Candidate],
    clouds: Sequence[Array],
    slater: SlaterPart,
) -> Field:
    """With the parameters written in, and each term of typical size 1."""
    frame, expression, splines = slater.group.frame, ZERO, {}
    for index, (optimiser, candidate, cloud) in enumerate(zip(optimisers, candidates, clouds, strict=True)):
        exponent, factor = optimiser.form.exponent[0], optimiser.form.factor[0]
        points = dict(zip(frame.names, frame.from_cartesian @ cloud, strict=True))
        logs, sizes = evaluate([exponent, factor], optimiser.values | optimiser.splines | points)
        values = optimiser.values | {
            NORM: optimiser.values[NORM] - float(np.median(logs + np.log(np.abs(sizes) + 1e-300)))
        }
        meanings = {name: number(value) for name, value in values.items()}
        for name, spline in optimiser.form.jastrow.splines.items():
            meanings[name], splines[f"{name} of {index}"] = symbol(f"{name} of {index}"), spline
        term = substitute(factor * apply("exp", exponent), meanings)
        copies = (frame.from_cartesian @ matrix @ frame.to_cartesian for matrix in candidate.copies)
        expression += (
            total(frame.transformed(term, matrix) for matrix in copies) if candidate.copies else term
        )
    field = Field(frame, expression, splines)
    if not any(candidate.copies for candidate in candidates):
        return field
    symmetric = symmetrised(field, slater.group.characters(slater.label), slater.probes[:, :256])
    assert symmetric
    return symmetric
