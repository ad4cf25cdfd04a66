"""From tuned entrants to the trial function of a run."""

from collections.abc import Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, apply, number, substitute, symbol, total
from mbda.model.field import Field
from mbda.trial.automatic import AutomaticTrial, Facts
from mbda.trial.form import NORM, Nodes
from mbda.trial.narrowing import is_internal
from mbda.trial.typed import projected
from mbda.variation.ensemble import Lost
from mbda.variation.entrant import Entrant
from mbda.variation.tuner import Tuner

MANY_IMAGES = 16


def frozen(entrants: Sequence[Entrant]) -> AutomaticTrial:
    """The sum of entrants of one class that sit in different wells. The first is the lowest."""
    best, nodes = entrants[0].tuner, entrants[0].tuner.form.nodes
    frame, sectors = nodes.sectors.frame, nodes.sectors
    count = 512 if frame.size <= 60 else 64
    clouds = [entrant.tuner.drawn(count) for entrant in entrants]
    guides = [entrant.guide_without(_costly_on_images(entrant)) for entrant in entrants]
    psi, guide = (
        _summed(tuners, entrants, clouds, nodes) for tuners in ([e.tuner for e in entrants], guides)
    )
    start = np.hstack(
        [
            np.linalg.inv(m) @ cloud
            for e, cloud in zip(entrants, clouds, strict=True)
            for m in e.copies or [np.eye(frame.size)]
        ]
    )

    if frame.internal_axes and not is_internal(psi, best.scales, nodes.probes[:, :256]):
        raise Lost("the one that was tried only moves the centre of mass")
    hidden = max(entrant.hidden_variance for entrant in entrants)
    parameters = sum(len(entrant.tuner.names) for entrant in entrants)
    facts = Facts(*best.quality, hidden, parameters, 0.0, 0.0, *best.neighbour(entrants[0].crude.names))
    splines = {
        f"spline {v} of {index}": base.spline
        for index, entrant in enumerate(entrants)
        for v, base in entrant.tuner.form.jastrow.bases.items()
    }
    return AutomaticTrial(
        frame, psi.expression, psi.values, guide=guide, splines=splines, start=start, facts=facts
    ).widened_for(sectors)


def _costly_on_images(entrant: Entrant) -> set[int]:
    """Repulsions between particles of different groups, which take a new value on nearly every image."""
    form = entrant.tuner.form
    variables, groups = form.jastrow.ties.variables, form.nodes.orbitals.groups
    return {
        v
        for v in form.jastrow.charts
        if form.nodes.sectors.count >= MANY_IMAGES
        and (contact := variables.contacts.get(variables.coordinates[v]))
        and contact.coupling > 0
        and v not in form.jastrow.bases
        and not any(variables.particles[v] <= set(group.particles) for group in groups)
    }


def _summed(
    tuners: Sequence[Tuner], entrants: Sequence[Entrant], clouds: Sequence[Array], nodes: Nodes
) -> Field:
    """With the parameters written in, and each term of typical size 1."""
    frame, expression, addresses = nodes.sectors.frame, ZERO, {}
    for index, (tuner, entrant, cloud) in enumerate(zip(tuners, entrants, clouds, strict=True)):
        exponent, factor = tuner.form.exponent[0], tuner.form.factor[0]
        points = dict(zip(frame.names, frame.from_cartesian @ cloud, strict=True))
        logs, sizes = evaluate([exponent, factor], tuner.values | points)
        values = tuner.values | {
            NORM: tuner.values[NORM] - float(np.median(logs + np.log(np.abs(sizes) + 1e-300)))
        }
        meanings = {name: number(value) for name, value in values.items()}
        for name, address in tuner.form.jastrow.spline_addresses.items():
            meanings[name], addresses[f"{name} of {index}"] = symbol(f"{name} of {index}"), address
        term = substitute(factor * apply("exp", exponent), meanings)
        copies = (frame.from_cartesian @ matrix @ frame.to_cartesian for matrix in entrant.copies)
        expression += total(frame.transformed(term, matrix) for matrix in copies) if entrant.copies else term
    field = Field(frame, expression, addresses)
    if not any(entrant.copies for entrant in entrants):
        return field
    symmetric = projected(field, nodes.sectors.characters(nodes.label), nodes.probes[:, :256])
    assert symmetric
    return symmetric
