"""Turning optimised candidates into the trial function of a run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import number, substitute, symbol
from mbda.vmc.candidate import Candidate
from mbda.vmc.failures import NoTrialFunction
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.algebra import Formula, Sum, symmetrised
from mbda.wavefunction.automatic import AutomaticTrial, VmcStatistics
from mbda.wavefunction.narrowing import is_internal
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.slater_jastrow import NORM, SlaterJastrow, SlaterPart

MANY_IMAGES = 16


def frozen(candidates: Sequence[Candidate], amplitudes: Sequence[float] = ()) -> AutomaticTrial:
    """Return the sum of candidates of one class that sit in different wells. The first must be the lowest."""
    best, slater = candidates[0].optimiser, candidates[0].optimiser.form.slater
    frame, group = slater.group.frame, slater.group
    count = 512 if frame.size <= 60 else 64
    clouds = [candidate.optimiser.drawn(count) for candidate in candidates]
    guides = [candidate.guide_without(_costly_on_images(candidate)) for candidate in candidates]
    psi, guide = (
        _summed(optimisers, candidates, clouds, slater, amplitudes or [1.0] * len(candidates))
        for optimisers in ([candidate.optimiser for candidate in candidates], guides)
    )
    start = np.hstack(
        [
            np.linalg.inv(m) @ cloud
            for candidate, cloud in zip(candidates, clouds, strict=True)
            for m in candidate.copies or [np.eye(frame.size)]
        ]
    )

    if frame.internal_axes and not is_internal(psi, candidates[0].context.scales, slater.probes[:, :256]):
        raise NoTrialFunction("the one that was tried only moves the centre of mass")
    hidden = max(candidate.hidden_variance for candidate in candidates)
    parameters = sum(len(candidate.optimiser.names) for candidate in candidates)
    statistics = VmcStatistics(
        *best.quality,
        hidden,
        parameters,
        0.0,
        0.0,
        *best.neighbour(candidates[0].crude.names),
        bool(best.form.configurations),
    )
    return AutomaticTrial(
        frame, psi.expression, psi.values, guide=guide, start=start, statistics=statistics
    ).widened_for(group)


def _costly_on_images(candidate: Candidate) -> set[int]:
    """Return the repulsions between different groups, which take a new value on nearly every image."""
    form = candidate.optimiser.form
    variables, groups = form.jastrow.shared.variables, form.slater.orbitals.groups
    return {
        v
        for v in form.jastrow.scalings
        if form.slater.group.count >= MANY_IMAGES
        and (pair := variables.coulomb_pairs.get(variables.coordinates[v]))
        and pair.coupling > 0
        and v not in form.jastrow.two_body_factors
        and not any(variables.particles[v] <= set(group.particles) for group in groups)
    }


def _summed(
    optimisers: Sequence[Optimiser[SlaterJastrow]],
    candidates: Sequence[Candidate],
    clouds: Sequence[Array],
    slater: SlaterPart,
    amplitudes: Sequence[float],
) -> WaveFunction:
    """Return the sum over wells, and over the copies of each that a symmetry makes."""
    frame, terms = slater.group.frame, list[WaveFunction]()
    for index, (optimiser, candidate, cloud) in enumerate(zip(optimisers, candidates, clouds, strict=True)):
        term = _written_in(optimiser, frame.from_cartesian @ cloud, index)
        term = replace(term, formula=amplitudes[index] * term.formula)
        matrices = (frame.from_cartesian @ matrix @ frame.to_cartesian for matrix in candidate.copies)
        copies = [replace(term, formula=frame.transformed(term.formula, matrix)) for matrix in matrices]
        terms.append(Sum(copies) if copies else term)
    if not any(candidate.copies for candidate in candidates):
        return Sum(terms)
    symmetric = symmetrised(Sum(terms), slater.group.characters(slater.label), slater.probes[:, :256])
    assert symmetric
    return symmetric


def _written_in(optimiser: Optimiser[SlaterJastrow], points: Array, index: int) -> Formula:
    """Return psi with numbers for its parameters, of typical size 1 at (K, n) points.

    Its splines' names get the `index`, so that those of different wells stay apart.
    """
    psi = optimiser.psi
    coordinates = dict(zip(psi.frame.names, points, strict=True))
    logs, sizes = evaluate([psi.exponent, psi.factor], {**psi.values, **coordinates})
    norm = optimiser.values[NORM] - float(np.median(logs + np.log(np.abs(sizes) + 1e-300)))
    meanings = {name: number(value) for name, value in (optimiser.values | {NORM: norm}).items()}
    splines = psi.splines
    meanings |= {name: symbol(f"{name} of {index}") for name in splines}
    values = {f"{name} of {index}": spline for name, spline in splines.items()}
    return Formula(psi.frame, substitute(psi.expression, meanings), values)
