"""Putting an array's axes into our order."""

import re

from tomoserve.data import Kind, Stack
from tomoserve.errors import InputError
from tomoserve.io.stacks import Arranged

_ORDERS = {"scan": ("view", "row", "column"), "volume": ("phase", "slice", "y", "x")}
_SYNONYMS = {
    "scan": {
        **dict.fromkeys(("angle", "theta", "projection", "frame"), "view"),
        **dict.fromkeys(("y", "v", "z", "slice"), "row"),
        **dict.fromkeys(("x", "u", "col"), "column"),
    },
    "volume": {"t": "phase", "time": "phase", "z": "slice", "row": "y", "column": "x", "col": "x"},
}


def axis_names(order: str, kind: Kind) -> list[str] | None:
    """The axes that `order` lists, in our words, or None where it is no order for `kind`."""
    words = [word.removesuffix("s") for word in re.findall(r"[a-z_]+", order.lower())]
    names = [_SYNONYMS[kind].get(word, word) for word in words]
    needed = {"view", "column"} if kind == "scan" else {"y", "x"}
    valid = len(set(names)) == len(names) and needed <= set(names) <= set(_ORDERS[kind])
    return names if valid else None


def order_for(angles: int, shape: tuple[int, ...]) -> str | None:
    """The order that makes views of the one axis that is as long as a list of angles.

    None where that is the first axis, or nearly: a few views are then missing, or a few angles.
    """
    if angles < 2 or shape.count(angles) != 1 or abs(shape[0] - angles) <= 1 + angles // 50:
        return None
    if shape[1] == angles:
        return "row,view,column"
    return "column,view" if shape[1] == 1 else "row,column,view"


def arrange(stack: Stack, kind: Kind, order: str | None, name: str) -> Stack:
    """`stack` as `[view, row, column]`, `[slice, y, x]` or `[phase, slice, y, x]`."""
    ours, shape = _ORDERS[kind], tuple(stack.shape)
    if order is None:
        spare = [axis for axis, size in enumerate(shape) if size == 1][::-1]
        spare = spare[: max(0, len(shape) - len(ours))]
        if len(shape) - len(spare) > len(ours):
            raise InputError(
                f"{name} has shape {shape}, but a {kind} has at most the axes {', '.join(ours)}. "
                f"Save one {kind} an array."
            )
        present = [axis for axis in range(len(shape)) if axis not in spare]
        names = ["view", "column"] if (kind, len(present)) == ("scan", 2) else ours[-len(present) :]
    else:
        if (names := axis_names(order, kind) or []) == []:
            raise InputError(
                f"axis_order must list the file's axes, each once, from: {', '.join(ours)}.",
                "axis_order",
            )
        present = list(range(len(shape)))
        if len(names) < len(shape):
            present = [axis for axis in present if shape[axis] > 1]
        if len(names) != len(present):
            raise InputError(
                f"axis_order names {len(names)} axes, but {name} has shape {shape}.", "axis_order"
            )
    places = dict(zip(names, present, strict=True))
    axes = [places.get(axis) for axis in ours if axis != "phase" or axis in places]
    return stack if axes == list(range(len(shape))) else Arranged(stack, axes)


def arrange_frames(
    stack: Stack, scan_shape: tuple[int, ...], order: str | None, name: str
) -> Stack:
    """Flats or darks as `[frame, row, column]`. They follow the axis order of their scan."""
    shape, detector = tuple(stack.shape), scan_shape[1:]
    names = axis_names(order or "view,row,column", "scan") or []
    options: list[Stack] = []
    if len(shape) == 1:
        options.append(Arranged(stack, (None, None, 0)))
    elif len(shape) == 2:
        turned = names[-1] != "column" and "row" not in names[: names.index("column")]
        first, second = (1, 0) if turned else (0, 1)
        options += [Arranged(stack, (None, first, second)), Arranged(stack, (first, None, second))]
        if 1 in shape:
            options.append(Arranged(stack, (None, second, first)))
    elif len(shape) == 3:
        options.append(arrange(stack, "scan", order if len(names) == 3 else None, name))
        options.append(stack)
    for option in options:
        if tuple(option.shape[1:]) == detector:
            return option
    mend = "Remove it, or set axis_order."
    for likely, kept in (("row,view,column", (0, 2)), ("row,column,view", (0, 1))):
        pixels = tuple(scan_shape[at] for at in kept)
        frame = tuple(shape[at] for at in kept) if len(shape) == 3 else shape
        if order is None and frame == pixels:
            mend = f"The views are probably on another axis: set axis_order to '{likely}'."
    raise InputError(
        f"{name} has shape {shape}, which does not fit projections of shape {scan_shape} (view, "
        f"row, column). {mend}",
        "axis_order",
    )
