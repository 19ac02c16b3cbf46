"""Training data: patches to learn from, and a block held out to judge by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tomoserve.methods.sr.network.apply import enhance
from tomoserve.methods.sr.network.card import Design
from tomoserve.methods.sr.network.model import Network
from tomoserve.methods.sr.resample import REACH, enlarge, read_block, shrink

CONTEXT = 16
"""Coarse voxels of the whole that a pair keeps on every side of its region."""
_HELD_OUT_SHARE = 1 / 6
# A step of this many pixels keeps all channels in a CPU's cache. Many small steps learn faster
# than few large ones.
_STEP_PIXELS = 7200
_PATCH = 60
# Without real voxels around the scored ones, a network learns to lean on the patch's zero padding.
_RIM = {"A": 4, "B": 8}
_VALIDATION_SLICES, _VALIDATION_SIDE, _VALIDATION_RIM = 8, 192, 24


@dataclass(frozen=True)
class Pair:
    """A normalised region, coarse with `CONTEXT` around it, and fine."""

    coarse: np.ndarray
    fine: np.ndarray

    @property
    def training_slices(self) -> int:
        """Coarse slices to learn from. The rest, at the region's end, are held out."""
        slices = len(self.coarse) - 2 * CONTEXT
        return slices - max(1, round(slices * _HELD_OUT_SHARE))


class Patches:
    """Random batches, flipped and transposed. A batch depends only on the seed and the step."""

    def __init__(self, pairs: Sequence[Pair], design: Design, seed: int, device: str) -> None:
        self._pairs, self._design, self._seed, self._device = pairs, design, seed, device
        self._targets = [pair.fine[: pair.training_slices * design.factor] for pair in pairs]
        if design.variant == "B":
            self._targets = [shrink(target, design.factor) for target in self._targets]
        self.rim = _RIM[design.variant]
        self._side = min(_PATCH - 2 * self.rim, *(min(t.shape[1:]) for t in self._targets))
        self._count = max(2, _STEP_PIXELS // (self._side + 2 * self.rim) ** 2)

    def batch(self, step: int) -> tuple[Tensor, Tensor]:
        """Inputs `[batch, slices, y, x]`, and targets that are smaller by `rim` on each side."""
        random = np.random.default_rng([self._seed, step])
        inputs, targets = zip(*(self._patch(random) for _ in range(self._count)), strict=True)
        return torch.stack(inputs), torch.stack(targets)[:, 0]

    def _patch(self, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        # Each region counts the same, since each was chosen to show another kind of structure.
        which, scale = int(random.integers(len(self._pairs))), self._design.scale
        size = np.array([1, self._side, self._side])
        start = random.integers(self._targets[which].shape - size + 1)
        around = np.array([self._design.slices // 2, self.rim, self.rim])
        first, last = start + CONTEXT * scale - around, start + size + CONTEXT * scale + around
        coarse = enlarge(self._pairs[which].coarse, first, last, scale, self._device)
        target = enlarge(self._targets[which], start, start + size, 1, self._device)
        *flips, transpose = random.random(4) < 0.5
        axes = np.flatnonzero(flips).tolist()
        coarse, target = coarse.flip(axes), target.flip(axes)
        return (coarse.mT, target.mT) if transpose else (coarse, target)


class Validation:
    """The held-out blocks. Errors are mean squares on the fine grid, for both variants."""

    def __init__(self, pairs: Sequence[Pair], design: Design) -> None:
        self._design, factor = design, design.factor
        self._rim = rim = max(min(CONTEXT, _VALIDATION_RIM // design.scale), 1)
        self._blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for pair in pairs:
            held = np.arange(pair.training_slices * factor, len(pair.fine))
            count = min(len(held), max(2, _VALIDATION_SLICES // len(pairs)))
            slices = held[np.linspace(0, len(held) - 1, count).round().astype(int)]
            full = np.array(pair.fine.shape[1:]) // factor
            size = np.minimum(full, _VALIDATION_SIDE // factor)
            y, x = corner = (full - size) // 2
            first, last = corner + CONTEXT - rim, corner + size + CONTEXT + rim
            coarse = read_block(pair.coarse, (0, *first), (len(pair.coarse), *last))
            truth = pair.fine[slices, y * factor :, x * factor :]
            truth = truth[:, : size[0] * factor, : size[1] * factor].copy()
            self._blocks.append((coarse, slices + CONTEXT * factor, truth))

    def judge(self, network: Network | None) -> tuple[float, np.ndarray]:
        """The error of `network`, or with None of cubic upsampling, and one of its slices."""
        errors = []
        for coarse, slices, truth in self._blocks:
            images = self._predict(network, coarse, slices)
            errors.append(np.mean(np.square(images - truth), dtype=np.float64))
        return float(np.mean(errors)), images[len(images) // 2]

    def _predict(
        self, network: Network | None, coarse: np.ndarray, slices: np.ndarray
    ) -> np.ndarray:
        design, factor = self._design, self._design.factor
        rim, (height, width) = self._rim * factor, np.multiply(coarse.shape[1:], factor)
        if network and design.variant == "A":
            images = [enhance(network, design, coarse, z, z + 1) for z in slices]
        else:
            if network:
                source, coarse = coarse, coarse.copy()
                for z in np.unique(slices[:, None] // factor + np.arange(-REACH, REACH + 1)):
                    coarse[z] = enhance(network, design, source, z, z + 1)[0]
            images = [
                enlarge(coarse, (z, 0, 0), (z + 1, height, width), factor).numpy() for z in slices
            ]
        return np.concatenate(images)[:, rim:-rim, rim:-rim]
