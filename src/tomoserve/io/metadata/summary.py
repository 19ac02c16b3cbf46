"""What was read, as JSON for a person or a client. It holds no patient details."""

import math
from typing import Any

from tomoserve.data import Data, Mesh, Scan, Volume
from tomoserve.io.metadata import labels
from tomoserve.io.metadata.placement import is_tilted, unevenness_mm


def describe(data: Data) -> dict[str, Any]:
    """`kind`, `format`, `shape`, `dtype`, `notes`, and under `stated` what the file says."""
    shape: list[int] | None = None
    dtype: str | None = None
    if isinstance(data, Scan | Volume):
        stack = labels.stack_of(data)
        shape, dtype = [int(size) for size in stack.shape], stack.dtype.name
        stated = _scan(data) if isinstance(data, Scan) else _volume(data)
    elif isinstance(data, Mesh):
        shape, dtype = list(data.points.shape), data.points.dtype.name
        stated = {
            "cells": {name: len(cells) for name, cells in data.cells.items()},
            "fields": {name: len(steps) for name, steps in data.fields.items()},
        }
    else:
        stated = {name: text[:500] for name, text in list(data.metadata.items())[:50]}
    return {
        "kind": type(data).__name__.lower(),
        "format": data.format,
        "shape": shape,
        "dtype": dtype,
        "stated": {name: value for name, value in stated.items() if _worth_saying(value)},
        "notes": list(data.notes),
    }


def _worth_saying(value: Any) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value not in (None, "", [])


def _scan(scan: Scan) -> dict[str, Any]:
    known = labels.dump(scan)
    stated = known["geometry"]
    if isinstance(angles := stated.get("angles_deg"), list) and angles:
        stated["angles_deg"] = {"count": len(angles), "first": angles[0], "last": angles[-1]}
    if isinstance(vectors := stated.get("vectors"), list):
        stated["vectors"] = f"{len(vectors)} views"
    return {
        **stated,
        "signal": known["signal"],
        "photons": known["photons"],
        "open_beam": known["open_beam"],
        "guessed": known["guessed"],
        "flats": None if scan.flats is None else int(scan.flats.shape[0]),
        "darks": None if scan.darks is None else int(scan.darks.shape[0]),
    }


def _volume(volume: Volume) -> dict[str, Any]:
    known = labels.dump(volume)
    return {
        **{name: known[name] for name in ("spacing_mm", "unit", "padding", "phases")},
        "origin_mm": known["placement"] and known["placement"]["positions_mm"][0],
        "tilted": is_tilted(volume) or None,
        "uneven_slices": bool(unevenness_mm(volume)) or None,
    }
