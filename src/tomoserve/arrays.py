"""The few things that code written once for NumPy and CuPy arrays needs to know."""

from typing import Any, TypeAlias

import numpy as np

from tomoserve import transfers

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""


def on_host(array: Array) -> bool:
    """Whether `array` is in host memory."""
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Array) -> Any:
    """The module whose functions take `array`: `numpy` or `cupy`."""
    if on_host(array):
        return np
    import cupy

    return cupy


def to_host(array: Array) -> np.ndarray:
    """`array` in host memory. From a device, this waits for its kernels."""
    return np.asarray(array) if on_host(array) else transfers.download(array)
