"""A job's fields by their dotted names, such as `method.filter`."""

from typing import Any

from tomoserve.errors import InputError


def assign(job: dict[str, Any], name: str, value: Any) -> None:
    """Set the field of a dotted name. A number in the name is a place in a list."""
    steps = name.split(".")
    holder: Any = job
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        key: int | str = step
        if isinstance(holder, list):
            if not step.isdecimal() or (key := int(step)) > len(holder):
                raise InputError(f"{name}: The next free place in that list is {len(holder)}.")
            holder += [None] * (key == len(holder))
        else:
            holder.setdefault(key, None)
        if following is None:
            holder[key] = value
        elif not isinstance(holder[key], dict | list if following.isdecimal() else dict):
            holder[key] = [] if following.isdecimal() else {}
        holder = holder[key]
