"""Numbers with just the digits that their errors support."""

import math


def with_error(value: float | None, error: float | None) -> str:
    """Write a value as in -2.1752(9). An error that starts with 1 or 2 gets a second digit: -2.1744(12)."""
    if value is None or not math.isfinite(value):
        return "none"
    if error is None or not math.isfinite(error):
        return f"{value:.4g} (error unknown)"
    if error <= 1e-13 * abs(value):
        return f"{value:.12g}(0)"
    power = math.floor(math.log10(max(abs(value), error)))
    if not -6 < power < 9:
        return f"{with_error(value / 10.0**power, error / 10.0**power)}e{power}"
    decimals = -math.floor(math.log10(error))
    decimals += round(error * 10.0**decimals, 1) < 3
    if decimals < 0:
        return f"{round(value, decimals):.0f}({round(error, decimals):.0f})"
    shown = f"{error:.1f}" if decimals == 1 and error >= 1 else f"{error * 10.0**decimals:.0f}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}({shown})"


def scaled(value: float | None, unit: float) -> float | None:
    return None if value is None else value / unit
