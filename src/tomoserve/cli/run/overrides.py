"""`--set FIELD=VALUE`."""

import json
import re
from collections.abc import Container, Sequence
from difflib import get_close_matches
from typing import Any

from tomoserve.errors import InputError
from tomoserve.methods.registry import METHODS
from tomoserve.spec.fields import assign
from tomoserve.spec.job import Job, parse_job

_NUMBERS = re.compile(r"\(?\s*(-?[\d.]+(?:\s*[,x]\s*-?[\d.]+)+)\s*\)?")


def parse_with(job: dict[str, Any], settings: Sequence[str]) -> Job:
    """`job` with each FIELD=VALUE written into it."""
    texts = dict(map(_split, settings))
    for name, text in texts.items():
        if name.startswith("sweep."):
            job["sweep"] = {name.removeprefix("sweep."): _values(text)}
        else:
            assign(job, name, _value(text))
    while True:
        try:
            return parse_job(job)
        except InputError as error:
            # A series number or a label is text, even where it looks like something else.
            if error.field not in texts or "valid string" not in str(error):
                raise _with_suggestion(error, job, texts) from None
            assign(job, error.field, texts.pop(error.field))


def _with_suggestion(error: InputError, job: dict[str, Any], typed: Container[str]) -> InputError:
    """Where a typed field is unknown, `error` with the known field that it is closest to."""
    name = error.field or ""
    if name not in typed or f"{name}: Unknown field" not in str(error):
        return error
    sections = {part: field.annotation for part, field in Job.model_fields.items()}
    stated = job["method"].get("name") if isinstance(job.get("method"), dict) else None
    sections["method"] = METHODS.get(str(stated))
    known = [
        f"{part}.{field}"
        for part, model in sections.items()
        for field in getattr(model, "model_fields", ())
    ]
    leaves = {field.partition(".")[2]: field for field in reversed(known)}
    near = get_close_matches(name.rpartition(".")[2].lower(), leaves, 1, 0.75)
    return InputError(f"{error} Did you mean {leaves[near[0]]}?", name) if near else error


def _split(setting: str) -> tuple[str, str]:
    name, equals, text = setting.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set takes FIELD=VALUE, such as method.iterations=20, not '{setting}'.")
    return name.strip(), text.strip()


def _values(text: str) -> Any:
    """The values of a sweep: a JSON list, or words or numbers with commas between them."""
    listed = _value(text)
    return (
        listed if isinstance(listed, list) else [_value(word.strip()) for word in text.split(",")]
    )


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
