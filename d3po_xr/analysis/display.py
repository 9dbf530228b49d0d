"""What the figures and the dashboards agree on in showing a value."""

import re
from typing import Any

import numpy as np

STRETCHES = ("log", "sqrt", "asinh", "linear")
#: The asinh stretch is linear over this share of its range.
SOFTENING = 0.02
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def raised(units: object) -> str:
    """Units with FITS powers such as cm2 or deg-1 raised."""
    return re.sub(
        r"(?<=[a-z])(?<!\de)-?\d\b", lambda power: power[0].translate(_RAISED), str(units)
    )


def with_units(label: object, units: object) -> str:
    return f"{label} [{raised(units)}]" if units else str(label)


def relative_error(flux: Any, error: Any) -> Any:
    """In per cent, and at most 100: beyond that a flux is only an upper limit."""
    return 100 * error / np.maximum(np.maximum(flux, error), 1e-300)


def interval(mean: np.ndarray, std: np.ndarray, sigmas: float) -> tuple[np.ndarray, np.ndarray]:
    """The central interval of a log-normal with this mean and standard deviation."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variance = np.log1p((std / mean) ** 2)
        median, factor = mean * np.exp(-variance / 2), np.exp(sigmas * np.sqrt(variance))
        return median / factor, median * factor
