"""The cost of an average from the derivative estimator, against that of forward walking."""

import math

import mbda
from benchmarks.publish import publish, shipped
from mbda.report.numbers import with_error

SECONDS = 8
CASES = {
    "double_well_observables": "x",
    "helium_1_1S": "r12",
    "h2_singlet": "r12",
    "positronium_molecule": "r12",
    "water": "r12",
    "dot_6": "r1^2",
}


def measured(name, averages):
    config = shipped(name) | {
        "observables": {"a": CASES[name]},
        "method": {"averages": averages},
        "output": {},
    }
    result = mbda.run(config | {"run": {"seed": 1, "max_seconds": SECONDS, **_start(config)}}, threads=1)
    mean, error = (result.observables["a"][key] or math.nan for key in ("mean", "error"))
    flags = "".join(f" (`{kind}`)" for kind in dict.fromkeys(result.warning_kinds))
    return with_error(mean, error) + flags, error**2 * result.sampling_seconds


def _start(config):
    return {key: value for key, value in config.get("run", {}).items() if key == "start"}


if __name__ == "__main__":
    rows = []
    for name, formula in CASES.items():
        (new, cost), (old, earlier) = measured(name, "auto"), measured(name, "forward")
        rows.append((name, formula, new, old, f"{float(f'{earlier / cost:.2g}'):,g}".replace("nan", "")))
    publish(
        "cost of averages",
        ("System", "Average", "Derivative estimator", "Forward walking", "Times cheaper"),
        rows,
    )
