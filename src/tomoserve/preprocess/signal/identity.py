"""What a scan's values are: counts, transmission or line integrals."""

from dataclasses import replace
from typing import Literal

import numpy as np

from tomoserve.data import Scan, Signal
from tomoserve.errors import InputError
from tomoserve.preprocess.sampling import robust_deviation, sample, spread

# Transmission can pass 1 through noise, or a beam that was weaker during the flats.
_MOST_TRANSMISSION = 1.5


def identify(
    scan: Scan, signal: Signal | Literal["auto"], open_beam: float | None
) -> tuple[Signal, float | None, list[str]]:
    """What the values are, the open beam where they need one, and warnings.

    What is "auto" or None comes from the file's word, and else from a sample of the scan.
    """
    warnings: list[str] = []
    if signal == "auto":
        signal = scan.signal or "auto"
    if signal == "auto" and (open_beam or _has_references(scan)):
        signal = "counts"
    values = _lit(_finite_sample(replace(scan, darks=None)))
    if signal == "auto":
        signal, sure = _detect(values)
        if not sure:
            name = signal.replace("_", " ")
            warnings.append(
                f"The file does not say what its values are: they look like {name}. If they are "
                "not, set preprocess.signal."
            )
    if doubt := _contradiction(signal, values):
        warnings.append(doubt)
    if signal != "counts" and (unused := _references(scan)):
        warnings.append(
            f"The {unused} are not applied, since the values are {signal.replace('_', ' ')}. If "
            "they are counts, set preprocess.signal."
        )
    if signal == "line_integrals" or (signal == "counts" and scan.flats is not None):
        if open_beam:
            why = (
                "the flats give the open beam" if signal == "counts" else "line integrals need none"
            )
            warnings.append(f"preprocess.open_beam is not used, since {why}. Remove it.")
        open_beam = None
    elif signal == "counts" and not (open_beam := open_beam or scan.open_beam or scan.photons):
        open_beam, in_air = _open_beam(_lit(_finite_sample(scan)))
        source = "the edges, as if in air" if in_air else "the brightest rays, as no edge is air"
        warnings.append(
            f"There are no flats: the open beam is taken as {open_beam:.6g}, from {source}. Set "
            "preprocess.open_beam if you know it."
        )
    return signal, open_beam, warnings


def _contradiction(signal: Signal, values: np.ndarray) -> str | None:
    """A warning where the values cannot be `signal`."""
    low, high = np.percentile(values, (1, 99))
    if values.mean() < -0.3 * values.std():
        if signal == "line_integrals":
            return (
                "The values are mostly negative, and so will the image be. A line integral is "
                "-ln(transmission): is the minus sign missing?"
            )
        reason = "they are mostly negative. Were unsigned numbers read as signed?"
    elif signal == "transmission" and np.median(values) > 2 * _MOST_TRANSMISSION:
        reason = f"they reach {high:.4g}, where transmission ends at 1. Are they counts?"
    elif signal == "line_integrals":
        # An offset detector also has the highest line integrals at one edge.
        sides = 1 if high > 100 or abs(high - 1) < 0.03 else 2
        if low <= 0 or _edges_in_air(values, +1) < sides:
            return None
        looks = "transmission" if high <= _MOST_TRANSMISSION else "counts"
        reason = f"they are level and highest at the detector's edges. Are they {looks}?"
    elif _edges_in_air(values, -1) and _detect(values) == ("line_integrals", True):
        reason = "they are level and lowest at the detector's edges. Are they line integrals?"
    else:
        return None
    return (
        f"The values cannot be {signal.replace('_', ' ')}: {reason} Check preprocess.signal, and "
        "what the file states."
    )


def _edges_in_air(values: np.ndarray, sign: int) -> int:
    """How many edges look like air beside a shadow, if `sign` times the values is an intensity."""
    profile = sign * values.mean(axis=(0, 1))
    # The wall of a wide tube also rises to the edges, but is not level there.
    noise = robust_deviation(np.diff(values, prepend=values[..., :1]))
    chance = 12 * noise / np.sqrt(values[..., 0].size)
    return int(np.ptp(profile) > chance) * sum(
        np.ptp(edge) < 0.05 * np.ptp(profile) + chance / 2
        and np.median(edge) > profile.max() - 0.05 * np.ptp(profile) - chance / 4
        for edge in _edges(profile, 0.06)
    )


def _references(scan: Scan) -> str:
    """Which of flats and darks would change the values. Simulations fill in ones and zeros."""
    neutral = {"flats": (scan.flats, 1), "darks": (scan.darks, 0)}
    return " and ".join(
        name
        for name, (frames, value) in neutral.items()
        if frames is not None and (frames[0, spread(frames.shape[1], 7)] != value).any()
    )


def _has_references(scan: Scan) -> bool:
    """Whether flats or darks came with the scan that have not been applied already."""
    if scan.flats is None:
        return scan.darks is not None
    flat = np.asarray(scan.flats[0, spread(scan.flats.shape[1], 7)], float)
    # Simulations fill in flats of one, and processed files often keep the measured ones.
    if (flat == 1).all():
        return False
    readings = np.percentile(np.abs(_finite_sample(replace(scan, darks=None))), 99)
    return not readings < min(20, np.median(flat) / 100)


def _finite_sample(scan: Scan) -> np.ndarray:
    values = sample(scan)
    if not (finite := np.abs(values) < 1e38).any():
        raise InputError(
            "Every reading sampled from the scan is NaN or infinite. Check the step that wrote "
            "it, as for a division by empty flats."
        )
    return values if finite.all() else np.where(finite, values, np.median(values[finite]))


def _lit(values: np.ndarray) -> np.ndarray:
    """Counts without the detector's blind border, which would pass for air in line integrals.

    Unlike an object's shadow, such a border ends at once, in a plateau at the highest level.
    """
    profile = values.mean(axis=(0, 1))
    top, span = np.percentile(profile, 95), max(4, len(profile) // 32)
    if top < 100:
        return values

    def border(side: np.ndarray) -> int:
        width = int((side > 0.05 * top).argmax())
        plateau = width < len(side) // 4 and side[width + 1 : width + span].min() > 0.9 * top
        return width if plateau else 0

    kept = slice(border(profile), len(profile) - border(profile[::-1]))
    # Without a shadow between them, the steps are those of a block seen face on.
    return values[..., kept] if profile[kept].min() < 0.95 * top else values


def _edges(values: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    width = max(min(3, values.shape[-1] // 8), round(values.shape[-1] * share), 1)
    return values[..., :width], values[..., -width:]


def _detect(values: np.ndarray) -> tuple[Signal, bool]:
    """What the values are, and whether that is plain.

    Rays at the detector's edges cross the least matter: they are the lowest line integrals, and
    the highest intensities. Their size says little, as line integrals may be in any unit.
    """
    low, high = np.percentile(values, (1, 99))
    sides = [float(np.median(edge)) for edge in _edges(values, 0.02)]
    if high <= 0 or min(sides) <= 0.02 * high or low < -0.1 * high:
        return "line_integrals", True
    intensity: Signal = "transmission" if high <= _MOST_TRANSMISSION else "counts"
    whole = bool((values == np.rint(values)).all())
    if whole and high > 255:
        return "counts", True
    profile = values.mean(axis=(0, 1))
    quarter = len(profile) // 4
    rise = np.mean([edge.mean() for edge in _edges(profile, 0.05)]) - np.mean(
        profile[quarter : len(profile) - quarter]
    )
    noise = robust_deviation(np.diff(values, prepend=values[..., :1]))
    chance = 5 * noise / np.sqrt(_edges(values, 0.05)[0].size) + 1e-6 * high
    # With an offset detector or an object to one side, only one edge is air.
    level = any(
        np.ptp(edge) < 0.05 * np.ptp(profile)
        and edge.mean() > profile.max() - 0.05 * np.ptp(profile)
        for edge in _edges(profile, 0.1)
    )
    usual = abs(max(sides) - 1) < 0.05 or high > 1000
    # A tube that is wider than the detector also has line integrals that rise to the edges.
    if (rise > chance and (level or whole or not 1.05 < high < 1000)) or (level and usual):
        # An air level far from 1 is a scaled count, whose open beam has to be found.
        scaled = level and abs(max(sides) - 1) > 0.1
        return "counts" if scaled else intensity, True
    return "line_integrals", bool(rise < -chance)


def _open_beam(values: np.ndarray) -> tuple[float, bool]:
    """The reading in air, and whether air was seen at an edge of the detector."""
    width = max(1, min(8, values.shape[-1] // 16))
    groups = values[..., : values.shape[-1] // width * width].reshape(-1, width)
    brightest = float(np.percentile(np.median(groups, axis=1), 98))
    if not brightest > 0:
        raise InputError(
            "The values are not counts: almost none is above zero. Set preprocess.signal to "
            "'line_integrals', or check the file.",
            "preprocess.signal",
        )
    # One patch for each row and side, since a holder or the object may cover some.
    patches = np.concatenate([np.moveaxis(edge, 1, 0) for edge in _edges(values, 0.03)])
    patches = patches.reshape(len(patches), -1)
    levels = np.median(patches, axis=1)
    noise = float(robust_deviation(patches[levels.argmax()]))
    if levels.max() < 0.9 * brightest - 2 * min(noise, np.sqrt(brightest)):
        return float(f"{brightest:.7g}"), False
    air = patches[levels >= levels.max() - max(noise / 2, 1e-3 * brightest)]
    air = air[np.abs(air - np.median(air)) <= 4 * noise + 1e-3 * brightest]
    return float(f"{air.mean() if air.size and air.mean() > 0 else brightest:.7g}"), True
