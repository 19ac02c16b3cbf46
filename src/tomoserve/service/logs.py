"""One JSON object a line on standard error, for every process of the service.

Log with `log.info("job started", extra={"job": id})`: the extras become fields. Nothing that may
hold patient details is written: no label, file name or DICOM value, and so neither the text of a
foreign exception nor what the DICOM libraries log. The level `debug` adds exceptions' text.
"""

import json
import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message", "data"}
_OURS = ("tomoserve", "tomoserve_api", "tomoserve_worker", "__main__")
_SILENCED = ("pydicom", "pynetdicom", "dicomweb_client", "tifffile", "nibabel", "py.warnings")
_fields: ContextVar[dict[str, Any] | None] = ContextVar("log_fields", default=None)


@contextmanager
def log_fields(**fields: Any) -> Iterator[None]:
    """Add `fields` to every line logged within."""
    token = _fields.set((_fields.get() or {}) | fields)
    try:
        yield
    finally:
        _fields.reset(token)


class JsonFormatter(logging.Formatter):
    def __init__(self, component: str, *, exception_text: bool) -> None:
        super().__init__()
        self._component = component
        self._exception_text = exception_text

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "component": self._component,
            "pid": record.process,
            "message": record.getMessage(),
            **(_fields.get() or {}),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info and (error := record.exc_info[1]):
            line["exception"] = type(error).__name__
            line["traceback"] = frames_of(error)
            if self._exception_text:
                line["exception_text"] = str(error)
        return json.dumps(line, default=str)


def frames_of(error: BaseException) -> list[str]:
    """Where `error` came from, without the values involved."""
    frames = traceback.extract_tb(error.__traceback__)
    return [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]


def set_up_logging(component: str, level: str = "info") -> None:
    """Send all logging of this process through `JsonFormatter`. Libraries say only warnings."""
    handler = logging.StreamHandler(sys.__stderr__)
    handler.setFormatter(JsonFormatter(component, exception_text=level == "debug"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for name in _OURS:
        logging.getLogger(name).setLevel(level.upper())
    for name in _SILENCED:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
