"""Text for a terminal."""

import re
from collections.abc import Mapping
from typing import Any

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` without the control characters by which a file's content could drive a terminal."""
    return _CONTROL.sub("?", text)


def brief(value: Any) -> str:
    """A JSON value on one line, with long lists cut to their ends."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {brief(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        if len(value) > 6:
            return f"[{brief(value[0])}, {brief(value[1])}, ... {brief(value[-1])}] ({len(value)})"
        return f"[{', '.join(map(brief, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def table(rows: Mapping[str, Any], indent: int = 2) -> str:
    """Names and values in two columns, without the rows that hold nothing."""
    rows = {name: value for name, value in rows.items() if value not in (None, "", [], {}, ())}
    width = max(map(len, rows), default=0)
    return "\n".join(
        f"{'':{indent}}{printable(name):{width}}  {brief(value)}" for name, value in rows.items()
    )


def decision(found: Mapping[str, Any]) -> str:
    """One of a report's `findings.decisions`, in words."""
    if found.get("contradicted"):
        basis = "stated, and contradicted by the data"
    elif found["source"] == "stated":
        basis = "stated, and confirmed" if found["clear"] else "stated"
    else:
        basis = "from the data" if found["clear"] else "the data do not tell"
    value = found["value"]
    value = ("yes" if value else "no") if isinstance(value, bool) else brief(value)
    figures = [f"{name} {found[name]:g}" for name in ("clarity", "error") if name in found]
    return f"{value} ({'; '.join([basis, *figures])})"
