"""How fast the sign decays under each scheme: python -m benchmarks.signs"""

import numpy as np

import mbda
from benchmarks.publish import hand_written, publish, shipped

# Walkers, imaginary time and time step.
SYSTEMS = {
    "helium_2_3P": (4096, 60, 0.01),
    "h2_triplet": (8192, 200, 0.01),
    "lithium": (2048, 40, 0.008),
    "beryllium": (1024, 12, 0.005),
}


def decay(name, scheme):
    """What became of the sign, and its decay rate."""
    walkers, duration, step = SYSTEMS[name]
    config = shipped(name) | {"trial": hand_written(name)}
    run = {"walkers": walkers, "time_step": step, "seed": 1}
    run |= {"duration": duration, "equilibration": duration / 40}
    try:
        result = mbda.run(config | {"run": run}, overrides={"method.scheme": scheme, "trial.optimize": False})
    except mbda.RunError as error:
        result = error.result
    signs, end = result.series["mean_sign"], result.series["time"][-1]
    if "sign" in result.warning_kinds:
        return f"gone by {end:.0f}", ""
    if result.restarts:
        return f"restarts after {result.restarts['length']:.2g}", f"{result.sign_decay_rate:.1e}"
    if result.sign_free:
        return "1", "0"
    return f"{abs(np.median(signs[-len(signs) // 10 :])):.2f} at {end:.0f}", f"{result.sign_decay_rate:.1e}"


def main():
    rows = [(name, *decay(name, "switching"), *decay(name, "averaged")) for name in SYSTEMS]
    publish(
        "signs",
        ("System", "Switching: sign at time", "Decay rate", "Averaged: sign at time", "Decay rate"),
        rows,
    )


if __name__ == "__main__":
    main()
