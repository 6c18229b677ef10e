"""Units of length, as ImageJ and OME spell them."""

import math

_MICRONS = {"Å": 1e-4, "pm": 1e-6, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "dm": 1e5, "m": 1e6, "km": 1e9}
_MICRONS |= {"in": 25400.0, "ft": 304800.0}
_WORDS = {"um": "µm", "\u03bcm": "µm", "micron": "µm", "micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}
_WORDS |= {"centimeter": "cm", "meter": "m", "inch": "in", "inche": "in", "angstrom": "Å", "å": "Å"}


def symbol(unit: str) -> str:
    """OME's symbol for a unit, or the unit itself if it has no other."""
    return _WORDS.get(unit.lower().removesuffix("s").replace("metre", "meter"), unit)


def ratio(unit: str, other: str) -> float:
    """How many of `other` make one `unit`. It is NaN if they differ and aren't both known lengths."""
    unit, other = symbol(unit), symbol(other)
    return 1.0 if unit == other else _MICRONS.get(unit, math.nan) / _MICRONS.get(other, math.nan)


def usable(spacing: dict[str, float]) -> dict[str, float]:
    """The distances that are positive and finite."""
    return {axis: size for axis, size in spacing.items() if 0 < size < math.inf}
