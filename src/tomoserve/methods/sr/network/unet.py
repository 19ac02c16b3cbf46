"""A small U-Net: three scales, two 3 x 3 convolutions at each on the way down and up."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_WIDTHS = (12, 24, 48)


def _block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(outputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
    )


class UNet(nn.Module):
    """Maps `[batch, slices, y, x]` to `[batch, y, x]`, as a correction to the middle slice."""

    stride = 4
    """Pooling makes the result depend on a tile's origin, unless that is a multiple of this."""
    reach = 24

    def __init__(self, slices: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(map(_block, (slices, *_WIDTHS), _WIDTHS))
        self.up = nn.ModuleList(_block(3 * width, width) for width in _WIDTHS[-2::-1])
        self.output = nn.Conv2d(_WIDTHS[0], 1, 1)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        _, slices, height, width = images.shape
        features = functional.pad(images, (0, -width % self.stride, 0, -height % self.stride))
        features, skips = features.contiguous(memory_format=torch.channels_last), []
        for scale, block in enumerate(self.down):
            features = block(functional.avg_pool2d(features, 2) if scale else features)
            skips.append(features)
        for block, skip in zip(self.up, skips[-2::-1], strict=True):
            features = block(torch.cat([functional.interpolate(features, scale_factor=2), skip], 1))
        return images[:, slices // 2] + self.output(features)[:, 0, :height, :width]

    def layouts(self) -> list[Tensor]:
        """Each parameter as matrices, for `Soap`: one of outputs by inputs for each tap."""
        return [
            torch.arange(p.numel()).view(len(p), p.shape[1] if p.ndim > 1 else 1, -1).movedim(2, 0)
            for p in self.parameters()
        ]
