"""The training loop.

Nothing in a step depends on how many will follow: the rate falls with the step's number, and the
network that is judged is a running average of the weights. So a run that the clock stopped after n
steps is the same as a run of n steps, and a resumed run the same as an undisturbed one.
"""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from tomoserve.methods.sr.network.card import Card
from tomoserve.methods.sr.network.model import Network
from tomoserve.methods.sr.network.pairs import Pair, Patches, Validation
from tomoserve.methods.sr.network.soap import Soap
from tomoserve.methods.sr.parameters import Sr
from tomoserve.runtime.contract import Monitor
from tomoserve.spec.base import MAX_ITERATIONS

_RATE = {"msd": 1e-2, "unet": 3e-3}
_WARM_UP_STEPS, _DECAY_STEPS = 30, 500
# The average spans about the last 1 / _AVERAGING of the steps so far.
_AVERAGING = 12
# A smaller gain in validation error does not put off early stopping.
_WORTHWHILE = 0.995


@dataclass
class Progress:
    """How far training has come. Errors are mean squares of normalised values."""

    step: int = 0
    best_step: int = 0
    gain_step: int = 0
    losses: int = 0
    loss_sum: float = 0.0
    best_error: float = math.inf
    gain_error: float = math.inf
    seconds: float = 0.0


def _validation_due(step: int) -> bool:
    """Often while the error falls fast, then rarely enough to cost little."""
    return step % min(max(2 ** (step.bit_length() - 2), 16), 256) == 0


class Trainer:
    """Trains `network`, which holds the best weights so far. A warm start can only improve."""

    def __init__(
        self,
        network: Network,
        card: Card,
        pairs: Sequence[Pair],
        method: Sr,
        device: str,
        monitor: Monitor,
    ) -> None:
        self._card, self._method, self._monitor = card, method, monitor
        self._best = network.to(device)
        self._live, self._average = copy.deepcopy(network), copy.deepcopy(network)
        self._optimiser = Soap(self._live.parameters(), network.layouts())
        self._patches = Patches(pairs, card.design, method.seed, device)
        self._validation = Validation(pairs, card.design)
        self.cubic_error = self._validation.judge(None)[0]
        self.progress = Progress()

    def run(self) -> str:
        """Train, and say what ended it: `steps`, `time`, `plateau` or `divergence`."""
        if not self._restore():
            error = self._validation.judge(self._best)[0]
            self.progress.best_error = self.progress.gain_error = error
        progress, budget = self.progress, self._method.budget_seconds()
        steps = self._method.steps or MAX_ITERATIONS
        began = time.monotonic() - progress.seconds
        while True:
            if not self._step():
                return "divergence"
            progress.seconds = time.monotonic() - began
            ending = "steps" if progress.step >= steps else "time" * (progress.seconds >= budget)
            if ending or _validation_due(progress.step):
                self._validate()
                if progress.step - progress.gain_step >= self._method.patience:
                    ending = ending or "plateau"
            if ending:
                return ending
            share = max(progress.step / steps, progress.seconds / budget)
            self._monitor.progress("training", share, 1)
            self._monitor.checkpoint(self._checkpoint)

    def _step(self) -> bool:
        progress, rim = self.progress, self._patches.rim
        progress.step = step = progress.step + 1
        inputs, targets = self._patches.batch(step)
        loss = (self._live(inputs)[:, rim:-rim, rim:-rim] - targets).square().mean()
        # Far beyond any error of normalised values; also true of NaN.
        if not (value := loss.item()) < 1e12:
            return False
        loss.backward()
        rate = min(1, step / _WARM_UP_STEPS) / math.sqrt(1 + step / _DECAY_STEPS)
        self._optimiser.step(step, rate * _RATE[self._card.design.network])
        with torch.no_grad():
            for mean, live in zip(self._average.parameters(), self._live.parameters(), strict=True):
                mean.lerp_(live, _AVERAGING / (step + _AVERAGING - 1))
        progress.losses, progress.loss_sum = progress.losses + 1, progress.loss_sum + value
        return True

    def _validate(self) -> None:
        progress, variance = self.progress, self._card.half_range**2
        error, image = self._validation.judge(self._average)
        if error < progress.best_error:
            progress.best_error, progress.best_step = error, progress.step
            self._best.load_state_dict(self._average.state_dict())
        if error < _WORTHWHILE * progress.gain_error:
            progress.gain_error, progress.gain_step = error, progress.step
        losses = {
            "training_loss": progress.loss_sum / progress.losses * variance,
            "validation_loss": error * variance,
            "cubic_loss": self.cubic_error * variance,
        }
        progress.losses, progress.loss_sum = 0, 0.0
        if math.isfinite(error):
            self._monitor.metrics(progress.step, losses)
            self._monitor.preview(lambda: self._card.restore(image))

    def _tensors(self) -> dict[str, Tensor]:
        groups = {
            "live": self._live.state_dict(),
            "average": self._average.state_dict(),
            "best": self._best.state_dict(),
            "optimiser": self._optimiser.state,
        }
        return {
            f"{g}.{name}": value for g, group in groups.items() for name, value in group.items()
        }

    def _checkpoint(self) -> dict[str, np.ndarray]:
        arrays = {name: value.cpu().numpy().copy() for name, value in self._tensors().items()}
        return {**arrays, "progress": np.array(astuple(self.progress), np.float64)}

    def _restore(self) -> bool:
        saved, tensors = self._monitor.restore(), self._tensors()
        # One left by another version of the program may not fit; training then starts again.
        shapes = {name: tuple(value.shape) for name, value in tensors.items()}
        shapes["progress"] = (len(astuple(self.progress)),)
        if saved is None or any(np.shape(saved.get(name, 0)) != shapes[name] for name in shapes):
            return False
        for name, value in tensors.items():
            value.copy_(torch.from_numpy(np.array(saved[name])))
        values = zip(astuple(Progress()), saved["progress"], strict=True)
        self.progress = Progress(*(type(default)(value) for default, value in values))
        return True
