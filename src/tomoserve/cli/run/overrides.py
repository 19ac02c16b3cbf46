"""`--set FIELD=VALUE`."""

import json
import re
from collections.abc import Sequence
from typing import Any

from tomoserve.errors import InputError
from tomoserve.spec.job import Job, parse_job

_NUMBERS = re.compile(r"\(?\s*(-?[\d.]+(?:\s*[,x]\s*-?[\d.]+)+)\s*\)?")


def parse_with(job: dict[str, Any], settings: Sequence[str]) -> Job:
    """`job` with each FIELD=VALUE written into it."""
    texts = dict(map(_split, settings))
    for name, text in texts.items():
        assign(job, name, _value(text))
    while True:
        try:
            return parse_job(job)
        except InputError as error:
            # A series number or a label is text, even where it looks like something else.
            if error.field not in texts or "valid string" not in str(error):
                raise
            assign(job, error.field, texts.pop(error.field))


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


def _split(setting: str) -> tuple[str, str]:
    name, equals, text = setting.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set takes FIELD=VALUE, such as method.iterations=20, not '{setting}'.")
    return name.strip(), text.strip()


def _value(text: str) -> Any:
    """JSON where it is JSON, also as Python spells it, else the text itself."""
    spelled = {"true": "true", "false": "false", "none": "null"}.get(text.lower(), text)
    if numbers := _NUMBERS.fullmatch(spelled):
        spelled = f"[{numbers[1].replace('x', ',')}]"
    if '"' not in spelled:
        spelled = re.sub(r"(?<![\w.])\.(?=\d)", "0.", spelled)
    try:
        return json.loads(spelled)
    except (ValueError, RecursionError):
        return text
