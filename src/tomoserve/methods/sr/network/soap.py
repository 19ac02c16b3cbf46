"""The SOAP optimiser (Vyas et al.): Adam, in the eigenbasis of Shampoo's preconditioner.

Neighbouring voxels of a blurred image are nearly equal, so sharpening is badly conditioned, and
plain Adam needs several times the steps. The matrices of these networks are small enough for their
eigenvectors to cost next to nothing.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _SQUARES, _COVARIANCE = 0.9, 0.99, 0.95
_REFRESH_STEPS = 20


class Soap:
    """Updates `parameters` from their gradients.

    Each layout is `[matrices, rows, columns]` of indices into its flattened parameter, with -1
    where a matrix has no entry. `state` is all that a checkpoint needs.
    """

    def __init__(self, parameters: Iterable[Tensor], layouts: Iterable[Tensor]) -> None:
        self._slots: list[tuple[Tensor, Tensor, dict[str, Tensor]]] = []
        self.state: dict[str, Tensor] = {}
        for number, (parameter, layout) in enumerate(zip(parameters, layouts, strict=True)):
            state = {name: parameter.new_zeros(layout.shape) for name in ("mean", "square")}
            for side, size in zip(("left", "right"), layout.shape[1:], strict=True):
                state[side] = parameter.new_zeros(len(layout), size, size)
                state[f"{side}_basis"] = state[side] + torch.eye(size, device=parameter.device)
            self._slots.append((parameter, layout.to(parameter.device), state))
            self.state |= {f"{number}.{name}": value for name, value in state.items()}

    @torch.no_grad()
    def step(self, number: int, rate: float) -> None:
        """Take step `number`, counted from 1, and clear the gradients."""
        rate *= (1 - _SQUARES**number) ** 0.5 / (1 - _MOMENTUM**number)
        for parameter, layout, state in self._slots:
            assert parameter.grad is not None
            flat = torch.cat([parameter.grad.flatten(), parameter.new_zeros(1)])
            gradient, parameter.grad = flat[layout], None
            state["left"].baddbmm_(gradient, gradient.mT, beta=_COVARIANCE)
            state["right"].baddbmm_(gradient.mT, gradient, beta=_COVARIANCE)
            if number <= 10 or number % _REFRESH_STEPS == 0:
                _refresh(state)
            left, right = state["left_basis"], state["right_basis"]
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_((left.mT @ gradient @ right).square(), 1 - _SQUARES)
            scaled = left.mT @ state["mean"] @ right / (state["square"].sqrt() + 1e-10)
            flat[layout] = left @ scaled @ right.mT
            parameter.sub_(flat[:-1].view_as(parameter), alpha=rate)


def _refresh(state: dict[str, Tensor]) -> None:
    """Find the eigenvectors anew, and carry Adam's second moments over to them."""
    shares = []
    for side in ("left", "right"):
        # Dead channels leave many equal eigenvalues, on which single precision may not converge.
        basis = torch.linalg.eigh(state[side].double()).eigenvectors.float()
        shares.append((basis.mT @ state[f"{side}_basis"]).square())
        state[f"{side}_basis"].copy_(basis)
    state["square"].copy_(shares[0] @ state["square"] @ shares[1].mT)
