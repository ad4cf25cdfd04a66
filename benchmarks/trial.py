"""What the automatic trial function gains on the shipped systems: python -m benchmarks.trial [NAME...]"""

import sys
from statistics import median
from tempfile import TemporaryDirectory

import mbda
from benchmarks.publish import CONFIGS, hand_written, publish, shipped

SECONDS = 3  # of sampling
SECONDS_IF_COSTLY = {"lithium": 6, "beryllium": 15, "lithium_hydride": 15, "argon_13": 6}
SECONDS_IF_COSTLY |= {"lithium_4P": 15, "dot_4": 6, "dot_5": 10, "dot_6": 10}
SPELLS = 4  # of that length, at most, for the automatic function
REPEATS = ("ortho_helium_32", "ortho_helium_guided", "double_well_observables")  # of other configs' systems
ALWAYS_GUIDED = ("dot_12", "dot_in_a_field", "helium_levels")  # projections have no "none" to compare with
UNFINISHED = {"not_equilibrated", "too_short", "sign", "collapse", "population"}


def is_unsettled(result):
    return bool(UNFINISHED & {*result.warning_kinds})


def sampled(config, spells):
    """A run that is resumed while it is unsettled."""
    if spells == 1:
        return mbda.run(config)
    with TemporaryDirectory() as folder:
        for _ in range(spells):
            result = mbda.run(config, output=f"{folder}/run.h5", resume=True)
            if not is_unsettled(result):
                break
    return result


def cost(name, trial):
    """Error^2 times the CPU seconds of the samples kept, and whether it is only a lower limit.

    A run that is too short to settle sees too little of its own noise.
    """
    config = {key: table for key, table in shipped(name).items() if key != "method"}
    run = {"max_seconds": SECONDS_IF_COSTLY.get(name, SECONDS), "seed": 1}
    # With fewer walkers than by default, a short run gets past equilibration.
    run["walkers"] = {"auto": 512, "none": 4096}.get(trial["psi"], 1024)
    try:
        result = sampled(config | {"trial": trial, "run": run}, SPELLS if trial["psi"] == "auto" else 1)
    except mbda.RunError:
        return None, True
    share = result.duration / (result.duration + result.equilibration) or 0.5
    seconds = share * result.sampling_seconds * result.threads
    return result.error and result.error**2 * seconds, is_unsettled(result)


def shown(value, limit, form=".1e"):
    return "no result" if value is None else f"{'≥ ' * limit}{value:{form}}"


def main(names):
    rows, gains = [], []
    for name in names:
        (auto, unsettled), (none, limit) = (cost(name, {"psi": psi}) for psi in ("auto", "none"))
        by_hand = shown(*cost(name, hand_written(name))) if hand_written(name) else ""
        gain = none / auto if none and auto and not unsettled else None
        gains += [gain] if gain else []
        form = ".1e" if gain and gain > 1e4 else ".0f"
        rows.append((name, shown(auto, unsettled), shown(none, limit), by_hand, shown(gain, limit, form)))
        print(*rows[-1], flush=True)
    rows.append(("**median**", "", "", "", f"{median(gains):.0f}"))
    return rows


if __name__ == "__main__":
    systems = [path.stem for path in sorted(CONFIGS.glob("*.toml")) if "propagate" not in shipped(path.stem)]
    table = main(sys.argv[1:] or [name for name in systems if name not in REPEATS + ALWAYS_GUIDED])
    if not sys.argv[1:]:
        publish(
            "gains", ("System", 'Cost, "auto"', 'Cost, "none"', "Cost, by hand", 'Gain over "none"'), table
        )
