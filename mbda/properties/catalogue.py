"""The properties that a config asks for, and the perturbations from which they come."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.operators import operators_of
from mbda.config.settings import Settings
from mbda.model.hamiltonian import coordinate_of
from mbda.properties.average import Average
from mbda.properties.derivative import ParameterDerivative
from mbda.properties.perturbation import Perturbation, Setting
from mbda.properties.singularities import Distance

ROUNDING = 1e-9
MOST_DISTANCES = 16


class Catalogue(NamedTuple):
    """A run's perturbations. Each gives the result of its name, but for those of the forces."""

    perturbations: list[Perturbation]
    names: list[str]  # by which run.observable_errors knows them
    forces: Array  # (nuclei, d, perturbations), that turns their derivatives into forces
    distances: list[Distance]  # at whose zeros their estimators may be singular


def catalogue_of(settings: Settings, setting: Setting) -> Catalogue:
    derivatives = settings.derivatives or {}
    found: list[Perturbation] = [Average(key, own, setting) for key, own in operators_of(settings).items()]
    found += [
        ParameterDerivative(f"derivatives.{name}", own.moves, own.order, setting)
        for name, own in derivatives.items()
    ]

    modes, shares = list[Array](), dict[tuple[int, int], tuple[int, float]]()
    for place, mode in _displacements(setting) if settings.output.forces else ():
        same = (
            (n, sign)
            for n, own in enumerate(modes)
            for sign in (1, -1)
            if np.allclose(own, sign * mode, atol=ROUNDING)
        )
        index, sign = next(same, (len(modes), 1))
        modes += [mode] * (index == len(modes))
        shares[place] = len(found) + index, -sign
    for mode in modes:
        moves = {f"system.nuclei[{i}].position[{k}]": (float(mode[i, k]), 0.0) for i, k in np.argwhere(mode)}
        found.append(ParameterDerivative("output.forces", moves, 1, setting))
    forces = np.zeros((len(settings.system.nuclei), settings.system.dimensions, len(found)))
    for place, (index, share) in shares.items():
        forces[(*place, index)] = share
    return Catalogue(
        found,
        [*settings.observables, *derivatives, *["forces"] * len(modes)],
        forces,
        _distances(found, setting),
    )


def _displacements(setting: Setting) -> Iterator[tuple[tuple[int, int], Array]]:
    """Yield each coordinate of a nucleus, with the symmetric part of a move along it, unless that is none."""
    hamiltonian = setting.problem.hamiltonian
    axes, nuclei = hamiltonian.frame.placement.axes, hamiltonian.nuclei
    for i, k in np.ndindex(*nuclei.shape):
        mode = np.zeros(nuclei.shape)
        for reversal in setting.reversals:
            partner = np.linalg.norm(nuclei - reversal @ nuclei[i], axis=1).argmin()
            mode[partner] += axes @ reversal @ axes[k] / len(setting.reversals)
        if np.abs(mode).max() > ROUNDING:
            yield (i, k), mode * (np.abs(mode) > ROUNDING)


def _distances(perturbations: Sequence[Perturbation], setting: Setting) -> list[Distance]:
    """Return the perturbations' own distances, the Hamiltonian's, and the first few between particles."""
    if not perturbations:
        return []
    hamiltonian, frame = setting.problem.hamiltonian, setting.problem.frame
    pairs = (
        coordinate_of(frame.separation(*own)) for own in combinations(range(len(frame.particles))[:4], 2)
    )
    charged = (own.coordinate for own in hamiltonian.coulomb_pairs)
    every = dict.fromkeys(
        [*(c for own in perturbations for c in own.distances), *charged, *hamiltonian.terms, *pairs]
    )
    return [
        Distance.of(own, hamiltonian, setting.cloud)
        for own in [c for c in every if c.radial][:MOST_DISTANCES]
    ]
