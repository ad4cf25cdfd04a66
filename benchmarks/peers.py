"""One measurement of another diffusion Monte Carlo code, on one thread, printed as JSON.

    python -m benchmarks.peers pyvibdmc double_well|mexican_hat|trap|water SECONDS
    python -m benchmarks.peers pyqmc 3S|3P|Li SECONDS

This module imports nothing of mbda, so it can run in an environment of its own.
"""

import json
import sys
import tempfile
import time
from contextlib import redirect_stdout

import h5py
import numpy as np

from tests.surfaces import WATER_MASSES, WATER_START, water


def measurement(energies, weights, discarded, walker_steps, seconds, blocks):
    """The rate, and error^2 times the CPU seconds of the samples that were kept."""
    kept = np.array_split(np.arange(discarded, len(energies)), blocks)
    means = [np.average(energies[block], weights=weights[block]) for block in kept]
    variance = np.var(means, ddof=1) / blocks
    return {
        "energy": np.mean(means),
        "rate": walker_steps / seconds,
        "cost": variance * seconds * (1 - discarded / len(energies)),
    }


def tilted(squared, x):
    return squared * (0.25 * squared - 1) + 0.25 * x * x * x


VIBRATIONS = {
    "double_well": (lambda q: tilted(q[:, 0, 0] ** 2, q[:, 0, 0]), [[-1.5]]),
    "mexican_hat": (lambda q: tilted(q[:, 0, 0] ** 2 + q[:, 0, 1] ** 2, q[:, 0, 0]), [[-1.5, 0.0]]),
    "trap": (lambda q: np.einsum("ijk,ijk->i", q, q) / 2, [[0.0] * 3] * 2),
    "water": (water, WATER_START),
}


def pyvibdmc(system, budget):
    import pyvibdmc as code

    potential, start = VIBRATIONS[system]
    masses, step = (WATER_MASSES, 5.0) if system == "water" else ([1.0] * len(start), 0.01)

    def walk(steps):
        off = dict.fromkeys(("equil_steps", "chkpt_every", "wfn_every", "log_every"), 10 * steps)
        with tempfile.TemporaryDirectory() as folder:
            driver = code.DMC_Sim(
                sim_name="peer",
                output_folder=folder,
                num_walkers=20_000,
                num_timesteps=steps,
                delta_t=step,
                atoms=["H"] * len(start),
                masses=masses,
                start_structures=np.array([start], dtype=float),
                potential=code.Potential_Direct(potential_function=potential),
                **off,
            )
            began = time.process_time()
            driver.run()
            seconds = time.process_time() - began
            with h5py.File(f"{folder}/peer_sim_info.hdf5") as file:
                return file["vref_vs_tau"][:, 1], file["pop_vs_tau"][:, 1].sum(), seconds

    energies, walker_steps, seconds = walk(int(budget * 200 / walk(200)[2]))
    return measurement(
        energies,
        np.ones_like(energies),
        min(200 if system == "water" else 1000, len(energies) // 2),
        walker_steps,
        seconds,
        24,
    )


def pyqmc(state, budget):
    """At its best: a large even-tempered basis, and an optimised Jastrow factor with no nuclear cusp."""
    import pyqmc.api as code
    from pyscf import gto, scf

    shells = [(0, 21 if state == "Li" else 20, 0.01, 2.2), *([(1, 8, 0.012, 2.4)] if state == "3P" else [])]
    element, spin = ("Li", 1) if state == "Li" else ("He", 2)
    atom = gto.M(
        atom=f"{element} 0 0 0", basis={element: gto.etbs(shells)}, spin=spin, symmetry="D2h", verbose=0
    )
    field = scf.ROHF(atom)
    field.irrep_nelec = {"3S": {"Ag": (2, 0)}, "3P": {"Ag": (1, 0), "B1u": (1, 0)}, "Li": {"Ag": (2, 1)}}[
        state
    ]
    field.kernel()
    psi, free = code.generate_wf(atom, field, jastrow_kws={"ion_cusp": False})
    code.line_minimization(
        psi, code.initial_guess(atom, 1000), code.gradient_generator(atom, psi, free), max_iterations=12
    )
    walkers = code.vmc(psi, code.initial_guess(atom, 2000), nblocks=20)[1]

    def walk(blocks, walkers):
        options = {"tstep": 0.02, "nsteps_per_block": 5, "vmc_warmup": 1}
        began = time.process_time()
        table, walkers, _ = code.rundmc(
            psi, walkers, nblocks=blocks, accumulators={"energy": code.EnergyAccumulator(atom)}, **options
        )
        return table, walkers, time.process_time() - began

    _, walkers, seconds = walk(40, walkers)
    blocks = int(40 * budget / seconds)
    table, _, seconds = walk(blocks, walkers)
    # Forty blocks give a variance to 23%.
    return measurement(table["energytotal"], table["weight"], blocks // 10, 2000 * 5 * blocks, seconds, 40)


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002 (both codes draw from NumPy's global generator)
    with redirect_stdout(sys.stderr):
        outcome = {"pyvibdmc": pyvibdmc, "pyqmc": pyqmc}[sys.argv[1]](sys.argv[2], float(sys.argv[3]))
    print(json.dumps(outcome))
