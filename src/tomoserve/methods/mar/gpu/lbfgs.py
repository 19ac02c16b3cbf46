"""The L-BFGS of ../lbfgs.py for several problems in step, with one wait for each evaluation.

A direction is a weighted sum of a few stored vectors. The host finds the weights from the vectors'
inner products alone (Chen, Wang and Zhou, 2014), and the device keeps the vectors.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from tomoserve.arrays import Array, namespace, to_host
from tomoserve.methods.mar.lbfgs import ARMIJO, LEAST_CURVATURE, MEMORY, RETREAT

# After the earlier steps and their changes of gradient come these vectors.
_GRADIENT, _STEP, _CHANGE, _TRIAL, _VECTORS = range(2 * MEMORY, 2 * MEMORY + 5)


def lbfgs_rows(
    function: Callable[[Array], tuple[Array, Array]], x: Array, first_step: float
) -> Iterator[tuple[np.ndarray, Array]]:
    """Each row of `x` is a problem. After each evaluation, the least values so far and their x."""
    xp, (count, size) = namespace(x), x.shape
    vectors = xp.zeros((count, _VECTORS, size), np.float32)
    values, vectors[:, _GRADIENT] = function(x)
    first = to_host(xp.stack([values, abs(vectors[:, _GRADIENT]).max(axis=1)], axis=1))
    searches = [_Search(value, first_step / max(largest, 1e-20)) for value, largest in first]
    while True:
        yield np.array([search.value for search in searches]), x
        weights = xp.asarray(np.array([search.weights for search in searches], np.float32))
        vectors[:, _STEP] = (weights[:, :, None] * vectors).sum(axis=1)
        values, vectors[:, _TRIAL] = function(trial := x + vectors[:, _STEP])
        xp.subtract(vectors[:, _TRIAL], vectors[:, _GRADIENT], out=vectors[:, _CHANGE])
        products = (vectors[:, _STEP:, None] * vectors[:, None]).sum(axis=3, dtype=np.float64)
        found = to_host(xp.concatenate([values[:, None], products.reshape(count, -1)], axis=1))
        moves = [search.judge(row[0], row[1:]) for search, row in zip(searches, found, strict=True)]
        if any(moves):
            table = [(k, *move) for k, some in enumerate(moves) for move in some]
            problem, source, target = xp.asarray(np.array(table).T)
            vectors[problem, target] = vectors[problem, source]
            x = xp.where(xp.asarray(np.array([[bool(some)] for some in moves])), trial, x)


class _Search:
    """One problem's state. `weights` make its next step."""

    def __init__(self, value: float, scale: float) -> None:
        self.value, self._scale = value, scale
        self._products = np.zeros((_VECTORS, _VECTORS))
        self._pairs: deque[int] = deque()
        self.weights = self._direction()

    def judge(self, value: float, products: np.ndarray) -> list[tuple[int, int]]:
        """Take in a trial. Gives the vectors to copy, from and to; none if it is rejected."""
        known, new = self._products, products.reshape(-1, _VECTORS)
        known[_STEP:], known[:, _STEP:] = new, new.T
        if value > self.value + ARMIJO * known[_STEP, _GRADIENT]:
            self.weights = RETREAT * np.eye(_VECTORS)[_STEP]
            return []
        moves = [(_TRIAL, _GRADIENT)]
        if (curvature := known[_STEP, _CHANGE]) > LEAST_CURVATURE:
            place = self._pairs.popleft() if len(self._pairs) == MEMORY else len(self._pairs)
            self._pairs.append(place)
            moves += [(_STEP, place), (_CHANGE, MEMORY + place)]
            self._scale = curvature / known[_CHANGE, _CHANGE]
        for source, target in moves:
            known[target] = known[source]
            known[:, target] = known[:, source]
        self.value, self.weights = value, self._direction()
        return moves

    def _direction(self) -> np.ndarray:
        known, weights, shares = self._products, -np.eye(_VECTORS)[_GRADIENT], []
        for step in reversed(self._pairs):
            shares.append(known[step] @ weights / known[step, MEMORY + step])
            weights[MEMORY + step] -= shares[-1]
        weights *= self._scale
        for step in self._pairs:
            change = MEMORY + step
            weights[step] += shares.pop() - known[change] @ weights / known[step, change]
        return np.asarray(weights)
