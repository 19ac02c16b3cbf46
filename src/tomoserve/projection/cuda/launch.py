"""Compiling and launching the CUDA kernels."""

import re
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

OPTIONS = ("--std=c++17",)


def kernel_folder() -> Path:
    """Where the CUDA sources are installed: beside the compiled CPU kernels."""
    return Path(str(import_module("tomoserve._projectors").__file__)).parent / "gpu_kernels"


def source(stem: str) -> str:
    """The text of a `.cu` file, with its headers pasted in: CuPy's cache looks only at the text."""
    return re.sub(
        r'^#include "(\w+\.cuh)"$',
        lambda include: (kernel_folder() / include[1]).read_text(),
        (kernel_folder() / f"{stem}.cu").read_text(),
        flags=re.MULTILINE,
    )


@cache
def _module(cupy: Any, stem: str) -> Any:
    return cupy.RawModule(code=source(stem), options=OPTIONS)


def launch(
    stem: str, kernel: str, threads: tuple[int, ...], block: tuple[int, ...], *arguments: Any
) -> None:
    """Run at least `threads` threads of a kernel on the current device.

    Arguments are C-ordered device arrays, and NumPy scalars of the parameters' exact types.
    """
    import cupy

    grid = tuple(-(-count // size) for count, size in zip(threads, block, strict=True))
    if all(grid):
        _module(cupy, stem).get_function(kernel)(grid, block, arguments)
