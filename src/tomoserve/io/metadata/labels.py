"""Everything about a scan or a volume but its arrays, as versioned JSON."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from tomoserve.data import Guess, Placement, Scan, Signal, Stack, Unit, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.stacks import Arranged

VERSION = 1


def stack_of(data: Scan | Volume) -> Stack:
    """The main array."""
    return data.projections if isinstance(data, Scan) else data.voxels


def dump(data: Scan | Volume) -> dict[str, Any]:
    """The labels of `data`."""
    if isinstance(data, Scan):
        return {
            "version": VERSION,
            "kind": "scan",
            "geometry": {name: _plain(value) for name, value in data.geometry.items()},
            "signal": data.signal,
            "photons": _plain(data.photons),
            "open_beam": _plain(data.open_beam),
            "guessed": sorted(data.guessed),
        }
    placement = data.placement and {name: _plain(v) for name, v in vars(data.placement).items()}
    return {
        "version": VERSION,
        "kind": "volume",
        "spacing_mm": _plain(data.spacing_mm),
        "unit": data.unit,
        "placement": placement,
        "padding": _plain(data.padding),
        "description": data.description,
        "phases": list(data.phases),
    }


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def check_version(labels: Mapping[str, Any], file: str) -> None:
    """Refuse labels that a later version wrote."""
    if labels["version"] != VERSION:
        raise InputError(
            f"{file} is in a format version that this tomoserve does not know; it reads version "
            f"{VERSION}. Upgrade tomoserve."
        )


def unless_bare(found: Candidate) -> Candidate:
    """`found`; or, if its labels say nothing, the plain array that was only guessed to be so."""
    if any({**found.as_scan, **found.as_volume}.values()):
        return found
    stack, spare = found.stack, 1 if found.kind == "scan" else 0
    if len(stack.shape) == 3 and stack.shape[spare] == 1:
        stack = Arranged(stack, (1 - spare, 2))
    return replace(found, stack=stack, kind=None, likely=found.kind)


def label(
    labels: Mapping[str, Any], file: str, stack: Stack, format: str, key: str = ""
) -> Candidate:
    """`stack` with the labels that `dump` gave. They come from a file, so each is checked."""
    check_version(labels, file)
    common: dict[str, Any] = {"file": file, "key": key, "stack": stack, "format": format}
    if labels["kind"] == "scan":
        scan = {
            "geometry": dict(labels["geometry"]),
            "signal": _choice(labels["signal"], Signal),
            "photons": labels["photons"] and float(_numbers(labels["photons"], (), above=0)),
            "open_beam": (air := labels.get("open_beam")) and float(_numbers(air, (), above=0)),
            "guessed": frozenset(_choice(name, Guess) for name in labels.get("guessed", ())),
        }
        return Candidate(kind="scan", as_scan=scan, **common)
    spacing, placed, padding = labels["spacing_mm"], labels["placement"], labels["padding"]
    volume = {
        "spacing_mm": spacing and tuple(_numbers(spacing, (3,), above=0).tolist()),
        "unit": _choice(labels["unit"], Unit),
        "placement": placed
        and Placement(
            positions_mm=_numbers(placed["positions_mm"], (stack.shape[-3], 3)),
            x_direction=tuple(_numbers(placed["x_direction"], (3,)).tolist()),
            y_direction=tuple(_numbers(placed["y_direction"], (3,)).tolist()),
        ),
        "padding": None if padding is None else float(padding),
        "description": str(labels["description"]),
        "phases": tuple(map(str, labels["phases"])),
    }
    return Candidate(kind="volume", as_volume=volume, **common)


def _choice(value: Any, choices: Any) -> Any:
    if value is not None and value not in get_args(choices):
        raise ValueError("unknown label")
    return value


def _numbers(value: Any, shape: tuple[int, ...], above: float = -np.inf) -> np.ndarray:
    numbers = np.array(value, dtype=np.float64)
    if numbers.shape != shape or not (np.isfinite(numbers) & (numbers > above)).all():
        raise ValueError("unusable label")
    return numbers
