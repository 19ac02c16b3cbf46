"""Units of length, as files spell them."""

_MM = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}


def millimetres(value: float, unit: str) -> float | None:
    """A positive length in mm; None where the value or the unit is unusable."""
    scale = _MM.get(unit.strip().casefold().removesuffix("s"), 0.0)
    return float(f"{value * scale:.12g}") if 1e-9 <= value * scale <= 1e9 else None
