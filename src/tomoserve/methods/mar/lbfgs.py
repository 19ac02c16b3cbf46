"""Limited-memory BFGS on NumPy or CuPy vectors, one evaluation at a time."""

from collections import deque
from collections.abc import Callable, Iterator

from tomoserve.arrays import Array

_MEMORY = 8


def _dot(a: Array, b: Array) -> float:
    # Not BLAS, whose rounding depends on its number of threads.
    return float((a * b).sum())


def lbfgs(
    function: Callable[[Array], tuple[float, Array]], x: Array, first_step: float
) -> Iterator[tuple[float, Array]]:
    """After each evaluation of `function` (value, gradient), the least value so far and its x."""
    value, gradient = function(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    scale = first_step / max(float(abs(gradient).max()), 1e-20)
    yield value, x
    while True:
        direction, shares = -gradient, []
        for step, change, curvature in reversed(pairs):
            shares.append(_dot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction *= scale
        for step, change, curvature in pairs:
            direction += (shares.pop() - _dot(change, direction) / curvature) * step

        while (trial := function(x + direction))[0] > value + 1e-4 * _dot(gradient, direction):
            direction *= 0.3
            yield value, x
        change = trial[1] - gradient
        if (curvature := _dot(direction, change)) > 1e-12:
            pairs.append((direction, change, curvature))
            scale = curvature / _dot(change, change)
        x, (value, gradient) = x + direction, trial
        yield value, x
