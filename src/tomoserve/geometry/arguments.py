"""Checking the arguments of a geometry or a grid."""

import math
import operator
from typing import Any

import numpy as np

from tomoserve.errors import InputError


def finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.", name)
    return number


def positive(name: str, value: Any) -> float:
    if (number := finite(name, value)) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.", name)
    return number


def whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number above 0, not {value!r}.", name)
    return operator.index(value)


def set_fields(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
