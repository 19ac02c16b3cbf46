"""An array that is as strict as CuPy's: no implicit trip to the host, no mixing of devices."""

import threading

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class _Current(threading.local):
    device = 0


current = _Current()
downloads = []
"""The size of every array copied to the host."""


class Device:
    def __init__(self, index=None):
        self.id = current.device if index is None else index

    def __enter__(self):
        self._before, current.device = current.device, self.id
        return self

    def __exit__(self, *_):
        current.device = self._before

    def synchronize(self):
        pass


def wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(wrap, value))
    return value


def unwrap(value, host_allowed=False):
    if isinstance(value, DeviceArray):
        if value.device.id != current.device:
            raise ValueError(f"an array of device {value.device.id} is used on {current.device}")
        return value.host
    if isinstance(value, np.ndarray) and not host_allowed:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(unwrap(v, host_allowed) for v in value)
    return value


def call(function, *args, **kwargs):
    return wrap(function(*unwrap(args), **{key: unwrap(v) for key, v in kwargs.items()}))


class DeviceArray(NDArrayOperatorsMixin):
    real_type = None
    """CuPy's own class, which says what methods there are."""

    def __init__(self, host, device=None):
        self.host, self.device = host, device or Device()

    @property
    def __cuda_array_interface__(self):
        return self.host.__array_interface__

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if "where" in kwargs:
            raise TypeError("CuPy's ufuncs take no `where`")
        result = call(getattr(ufunc, method), *args, **kwargs)
        return kwargs["out"][0] if "out" in kwargs else result

    def __array_function__(self, function, types, args, kwargs):
        return call(function, *args, **kwargs)

    def __getattr__(self, name):
        if name.startswith("__") or not hasattr(self.real_type, name):
            raise AttributeError(name)
        value = getattr(self.host, name)
        if name in ("item", "tolist"):
            downloads.append(self.host.size)
            return value
        if name in ("reshape", "transpose"):
            return lambda *args: DeviceArray(value(*args), self.device)
        if callable(value):
            return lambda *args, **kwargs: call(getattr(np.ndarray, name), self, *args, **kwargs)
        return DeviceArray(value, self.device) if isinstance(value, np.ndarray) else value

    def get(self):
        downloads.append(self.host.size)
        return self.host.copy()

    def __getitem__(self, index):
        return DeviceArray(np.asarray(self.host[unwrap(index, host_allowed=True)]), self.device)

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index, host_allowed=True)] = unwrap(value)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self.host)

    def __float__(self):
        return float(self.host)

    def __int__(self):
        return int(self.host)

    def __repr__(self):
        return f"DeviceArray({self.host!r})"
