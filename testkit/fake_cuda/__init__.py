"""A stand-in for CuPy with two devices, so that the CUDA path runs where there is no GPU.

It proves arithmetic, indexing, argument types, and that no array crosses to the host unasked. A
function exists here only if the installed CuPy has it, and is called only as its signature allows.
It says nothing of speed, warps or races.
"""

import inspect
import sys
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from testkit.fake_cuda import arrays
from testkit.fake_cuda.arrays import Device, DeviceArray, call, downloads, unwrap
from testkit.fake_cuda.kernels import RawModule

_TWINS = {
    "cupy": "numpy",
    "cupy.fft": "numpy.fft",
    "cupy.linalg": "numpy.linalg",
    "cupyx.scipy.fft": "scipy.fft",
    "cupyx.scipy.ndimage": "scipy.ndimage",
    "cupyx.scipy.special": "scipy.special",
}


class _Twin(ModuleType):
    def __init__(self, name):
        super().__init__(name)
        self._real, self._host = import_module(name), import_module(_TWINS[name])
        self.__spec__, self.__path__ = self._real.__spec__, []

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, host = getattr(self._real, name), getattr(self._host, name)
        if real is host or not callable(host) or isinstance(host, type):
            return host
        signature = inspect.signature(real) if inspect.isfunction(real) else None

        def function(*args, **kwargs):
            if signature:
                signature.bind(*args, **kwargs)
            if isinstance(host, np.ufunc) and "where" in kwargs:
                raise TypeError("CuPy's ufuncs take no `where`")
            return call(host, *args, **kwargs)

        return function


def _array(value, dtype=None, order="K"):
    host = value.host if isinstance(value, DeviceArray) else unwrap(value, host_allowed=True)
    return DeviceArray(np.array(host, dtype, order=order))


def _asarray(value, dtype=None, order=None):
    if isinstance(value, DeviceArray) and value.device.id == arrays.current.device:
        return DeviceArray(np.asarray(value.host, dtype, order))
    return _array(value, dtype, order or "K")


def _empty(shape, dtype=float):
    # What a kernel fails to write must show.
    return DeviceArray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 113, dtype))


def _build():
    modules = {name: _Twin(name) for name in _TWINS}
    cupy, real = modules["cupy"], import_module("cupy")
    DeviceArray.real_type = real.ndarray
    pool = mock.create_autospec(real.cuda.MemoryPool, instance=True)
    pool.free_bytes.return_value = 0
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 2,
        memGetInfo=lambda: (cupy.free_memory, cupy.free_memory),
        getDeviceProperties=lambda index: {"name": b"Stand-in", "totalGlobalMem": 8 << 30},
    )
    assert all(hasattr(real.cuda.runtime, name) for name in vars(runtime))
    own = {
        "ndarray": DeviceArray,
        "array": _array,
        "asarray": _asarray,
        "asnumpy": DeviceArray.get,
        "empty": _empty,
        "RawModule": RawModule,
        "cuda": SimpleNamespace(Device=Device, runtime=runtime),
        "get_default_memory_pool": lambda: pool,
        "get_default_pinned_memory_pool": lambda: mock.Mock(real.cuda.PinnedMemoryPool),
        "fft": modules["cupy.fft"],
        "linalg": modules["cupy.linalg"],
    }
    assert all(hasattr(real, name) for name in own)
    vars(cupy).update(own, downloads=downloads)
    cupy.fft.config = mock.Mock(dir(real.fft.config))
    modules["cupyx"], modules["cupyx.scipy"] = ModuleType("cupyx"), ModuleType("cupyx.scipy")
    modules["cupyx"].scipy = modules["cupyx.scipy"]
    for name in ("fft", "ndimage", "special"):
        setattr(modules["cupyx.scipy"], name, modules[f"cupyx.scipy.{name}"])
    return modules


_modules = {}


@contextmanager
def installed():
    """Within this, `cupy` is the stand-in. It has `free_memory` to set and `downloads` to read."""
    from tomoserve.projection import devices

    _modules.update(_modules or _build())
    real = {name: sys.modules[name] for name in _modules}
    _modules["cupy"].free_memory = 8 << 30
    downloads.clear()
    sys.modules.update(_modules)
    devices._probe.cache_clear()
    try:
        yield _modules["cupy"]
    finally:
        sys.modules.update(real)
        devices._probe.cache_clear()
