"""An array that is as strict as CuPy's: no implicit trip to the host, no mixing of devices."""

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from testkit.fake_cuda.machine import Device, current, machine

downloads = []
"""The size of every array copied to the host."""
# The size of these results depends on the values, so CuPy waits for the card.
_WAITING = {"nonzero", "flatnonzero", "argwhere", "unique", "bincount"}
_TRANSFORMS = {"fft", "ifft", "rfft", "irfft", "fft2", "ifft2", "rfft2", "irfft2", "fftn", "ifftn"}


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


def _hosts(value):
    if isinstance(value, tuple | list):
        return [host for each in value for host in _hosts(each)]
    return [value.host] if isinstance(value, DeviceArray) else []


def call(function, *args, **kwargs):
    """`function` on the card. It is logged unless it only makes a view, or reserves memory."""
    result = wrap(function(*unwrap(args), **{key: unwrap(v) for key, v in kwargs.items()}))
    owner, reads = getattr(function, "__self__", None), _hosts([args, [*kwargs.values()]])
    name = (owner if isinstance(owner, np.ufunc) else function).__name__
    known = [machine.block(host) for host in reads]
    writes = [host for host in _hosts(result) if all(machine.block(host) is not b for b in known)]
    if name in _TRANSFORMS:
        # CuPy pads or copies the input, and cuFFT's plan has a work area of about that size.
        machine.need(2 * writes[0].nbytes, current.device)
    writes += _hosts(kwargs.get("out")) + (reads[:1] if result is None else [])
    if writes and name != "empty_like":
        machine.issue("array", name, reads, writes)
    if name in _WAITING:
        machine.stream().synchronize()
    return result


def upload(host):
    """A new array with the values of `host`. CuPy sends all of it through one pinned buffer."""
    array = DeviceArray(host)
    machine.pin(host.nbytes)
    machine.issue("upload", "asarray", writes=[host], size=host.nbytes)
    return array


class DeviceArray(NDArrayOperatorsMixin):
    real_type = None
    """CuPy's own class, which says what methods there are."""

    def __init__(self, host, device=None):
        self.host, self.device = host, device or Device()
        machine.allocate(host, self.device.id)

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
            return getattr(self.get(), name)
        if name == "transpose" or (name == "reshape" and self.host.flags.c_contiguous):
            return lambda *args: DeviceArray(value(*args), self.device)
        if callable(value):
            return lambda *args, **kwargs: call(getattr(np.ndarray, name), self, *args, **kwargs)
        return DeviceArray(value, self.device) if isinstance(value, np.ndarray) else value

    def get(self, stream=None, order="C", out=None, blocking=True):
        downloads.append(self.host.size)
        if not self.host.flags.c_contiguous:
            machine.need(self.host.nbytes, self.device.id)
        stream, values = stream or machine.stream(self.device.id), self.host.copy(order)
        copy = machine.issue("download", "get", [self.host], stream=stream, size=values.nbytes)
        if out is None:
            out = values
        else:
            assert (out.shape, out.dtype) == (values.shape, values.dtype) and out.flags.c_contiguous
            out.view(np.uint8)[...] = 255  # What is read too early must show.
            machine.when_done(copy, lambda: np.copyto(out, values))
        if blocking or not machine.is_pinned(out):
            stream.synchronize()
        return out

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.host.shape, self.host.dtype)
        assert self.host.flags.c_contiguous, "CuPy sets only contiguous arrays"
        stream, sent = stream or machine.stream(self.device.id), arr.tobytes()
        copy = machine.issue("upload", "set", writes=[self.host], stream=stream, size=arr.nbytes)
        self.host[...] = arr

        def check():
            assert arr.tobytes() == sent, "a pinned buffer was changed while it was being sent"

        if machine.is_pinned(arr):
            machine.when_done(copy, check)
        else:
            stream.synchronize()

    def _index(self, index):
        index = unwrap(index, host_allowed=True)
        for each in index if isinstance(index, tuple) else (index,):
            if isinstance(each, np.ndarray) and each.dtype == bool:
                machine.stream().synchronize()
        return index

    def __getitem__(self, index):
        picked = DeviceArray(np.asarray(self.host[self._index(index)]), self.device)
        if machine.block(picked.host) is not machine.block(self.host) and picked.host.ndim:
            machine.issue("array", "take", [unwrap(self), *_hosts(index)], [picked.host])
        return picked

    def __setitem__(self, index, value):
        unwrap(self)[self._index(index)] = unwrap(value)
        machine.issue("array", "assign", _hosts([index, value]), [self.host])

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __repr__(self):
        return f"DeviceArray({self.host!r})"
