"""CuPy's RawModule on the host: the same text, compiled by the C++ compiler."""

import ctypes
import hashlib
import math
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from testkit.fake_cuda.arrays import DeviceArray, unwrap

SANITIZE = "TOMOSERVE_TEST_SANITIZE"
_HEADER = Path(__file__).with_name("host.h")
_libraries = {}


def _build(code):
    names = re.findall(r"__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s*)?(\w+)", code)
    text = _HEADER.read_text() + code + "".join(f"\nEXPORT({name})" for name in names)
    flags = ["-O1", "-g", "-fsanitize=address"] if os.environ.get(SANITIZE) else ["-O2"]
    if (key := hashlib.sha256(text.encode()).digest()) not in _libraries:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernels.so")
            command = ["c++", "-std=c++17", "-shared", "-fPIC", *flags, "-xc++", "-", "-o", library]
            plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            subprocess.run(command, input=text, text=True, check=True, env=plain)
            _libraries[key] = ctypes.CDLL(str(library))
    return _libraries[key]


def _cell(argument, expected):
    """An argument's bytes, once it has the type that the kernel declares."""
    if isinstance(argument, DeviceArray):
        array = unwrap(argument)
        assert array.flags.c_contiguous, "a kernel sees only the pointer of a strided array"
        assert expected in ("*", "*" + array.dtype.str[1:]), f"{array.dtype} given for {expected}"
        return np.array(array.ctypes.data, np.uint64)
    assert isinstance(argument, np.generic), f"{type(argument)} is no device array or NumPy scalar"
    assert expected == argument.dtype.str[1:], f"{argument.dtype} given for {expected}"
    return np.array(argument)


class RawModule:
    def __init__(self, *, code, options=()):
        self._library = _build(code)

    def get_function(self, name):
        describe = getattr(self._library, f"signature_{name}")
        describe.restype = ctypes.c_char_p
        expected = describe().decode().split()

        def kernel(grid, block, arguments):
            grid, block = ((*size, 1, 1)[:3] for size in (grid, block))
            assert 0 < math.prod(block) <= 1024 and block[2] <= 64, f"no GPU runs the block {block}"
            assert min(grid) > 0 and max(grid[1:]) < 65536, f"no GPU runs the grid {grid}"
            cells = [_cell(*pair) for pair in zip(arguments, expected, strict=True)]
            pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
            getattr(self._library, f"run_{name}")((ctypes.c_uint * 6)(*grid, *block), pointers)

        return kernel
