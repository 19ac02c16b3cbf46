"""The mixed-scale dense network of Pelt and Sethian.

Layer i adds one channel, `relu(bias + sum of dilated 3 x 3 convolutions of all earlier ones)`, and
the output is a weighted sum of all channels.

Convolution libraries are slow for one output channel, and joining the channels anew for each layer
costs memory quadratic in the depth. So all channels live in one buffer, and a layer is one matrix
product, (9 taps, channels) by (channels, pixels), whose nine planes are shifted and summed. The
buffer is `[channel, y, x, batch]`, which keeps the rows of a shift long even for small patches.
"""

from typing import Any

import torch
from torch import Tensor, nn


def _gather_taps(taps: Tensor, dilation: int) -> Tensor:
    """Sum planes `[3, 3, y, x, batch]`, each shifted by its tap's offset. Overwrites `taps`."""
    for axis in (-3, -2):
        before, middle, after = taps.unbind()
        if (overlap := middle.shape[axis] - dilation) > 0:
            middle.narrow(axis, dilation, overlap).add_(before.narrow(axis, 0, overlap))
            middle.narrow(axis, 0, overlap).add_(after.narrow(axis, dilation, overlap))
        taps = middle
    return taps


def _spread_taps(padded: Tensor, dilation: int, border: int) -> Tensor:
    """The transpose of `_gather_taps`, as a view of a plane that has a zero `border`.

    Strides cannot be negative, so the taps come in reverse order.
    """
    height, width, batch = padded.shape
    row, column, _ = padded.stride()
    return padded.as_strided(
        (3, 3, height - 2 * border, (width - 2 * border) * batch),
        (dilation * row, dilation * column, row, 1),
        (border - dilation) * (row + column),
    )


def _kernels(flat: Tensor, inputs: int, depth: int) -> list[Tensor]:
    """Each layer's `[9, channels]` view of the flat weights."""
    return [part.view(9, -1) for part in flat.split([9 * (inputs + i) for i in range(depth)])]


class _DenseLayers(torch.autograd.Function):
    """All layers as one operation, whose gradient needs only the channels themselves."""

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, weights: Tensor, biases: Tensor, mix: Tensor, dilations: list[int]
    ) -> Tensor:
        inputs, *plane = images.shape
        channels = images.new_empty(inputs + len(dilations), *plane)
        channels[:inputs] = images
        flat, taps = channels.flatten(1), images.new_empty(3, 3, *plane)
        for layer, kernel in enumerate(_kernels(weights, inputs, len(dilations))):
            torch.mm(kernel, flat[: inputs + layer], out=taps.view(9, -1))
            total = _gather_taps(taps, dilations[layer])
            torch.add(total, biases[layer], out=channels[inputs + layer]).relu_()
        ctx.save_for_backward(channels, weights, mix)
        ctx.dilations = dilations
        return (mix @ flat).view(plane)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        channels, weights, mix = ctx.saved_tensors
        depth, border = len(ctx.dilations), max(ctx.dilations)
        inputs, (height, width, batch) = len(channels) - depth, channels.shape[1:]
        flat, by_output = channels.flatten(1), gradients[0].flatten()
        by_channel = torch.outer(mix[inputs:], by_output)
        by_taps, by_weights, by_biases = flat.new_empty(9, len(by_output)), [], []
        padded = channels.new_zeros(height + 2 * border, width + 2 * border, batch)
        inner = padded[border:-border, border:-border]
        for layer, kernel in reversed(list(enumerate(_kernels(weights, inputs, depth)))):
            active = channels[inputs + layer].sign()
            torch.mul(by_channel[layer].view_as(inner), active, out=inner)
            spread = _spread_taps(padded, ctx.dilations[layer], border)
            by_taps.view_as(spread).copy_(spread)
            by_biases.append(by_taps[4].sum())
            by_weights.append((by_taps @ flat[: inputs + layer].T).flip(0).flatten())
            by_channel[:layer].addmm_(kernel[:, inputs:].flip(0).T, by_taps)
        return (
            None,
            torch.cat(by_weights[::-1]),
            torch.stack(by_biases[::-1]),
            flat @ by_output,
            None,
        )


class MixedScaleDense(nn.Module):
    """Maps `[batch, slices, y, x]` to `[batch, y, x]`. Layer i has dilation `1 + i % dilations`.

    It starts as the identity on the middle slice, so that it learns only what that slice lacks.
    """

    stride = 1

    def __init__(self, slices: int, depth: int, dilations: int = 10) -> None:
        super().__init__()
        self.slices = slices
        self.dilations = [1 + layer % dilations for layer in range(depth)]
        self.reach = sum(self.dilations)
        kernels = [
            torch.randn(fan) / fan**0.5 for fan in range(9 * slices, 9 * (slices + depth), 9)
        ]
        # Two flat tensors, each ending in its biases: an optimiser's cost is mostly per tensor.
        self.layers = nn.Parameter(torch.cat([*kernels, torch.zeros(depth)]))
        self.output = nn.Parameter(torch.eye(slices + depth + 1)[slices // 2].clone())

    def forward(self, images: Tensor) -> Tensor:
        depth = len(self.dilations)
        weights, biases, mix = self.layers[:-depth], self.layers[-depth:], self.output[:-1]
        total = _DenseLayers.apply(images.permute(1, 2, 3, 0), weights, biases, mix, self.dilations)
        return total.permute(2, 0, 1) + self.output[-1]

    def layouts(self) -> list[Tensor]:
        """Each parameter as matrices, for `Soap`: a layer is taps by channels and its bias."""
        depth, count = len(self.dilations), len(self.layers)
        layers = torch.full((depth, 9, self.slices + depth), -1)
        for layer, kernel in enumerate(_kernels(torch.arange(count - depth), self.slices, depth)):
            layers[layer, :, : self.slices + layer] = kernel
        layers[:, 4, -1] = torch.arange(count - depth, count)
        return [layers, torch.arange(len(self.output)).view(1, 1, -1)]
