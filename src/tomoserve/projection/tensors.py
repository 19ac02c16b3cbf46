"""A linear map and its transpose on PyTorch tensors, with batch axes and gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from tomoserve.arrays import Array
from tomoserve.errors import InputError


@dataclass(frozen=True)
class LinearMap:
    """`apply` takes one array of `source_shape`, and `transpose` one of `target_shape`."""

    apply: Callable[[Array], Array]
    transpose: Callable[[Array], Array]
    source_shape: tuple[int, ...]
    target_shape: tuple[int, ...]
    on_gpu: bool

    def transposed(self) -> "LinearMap":
        return LinearMap(
            self.transpose, self.apply, self.target_shape, self.source_shape, self.on_gpu
        )

    def __call__(self, tensor: torch.Tensor, name: str, flat_axis: int) -> torch.Tensor:
        """The map of `tensor`, called `name` in errors. A lone image may lack `flat_axis`."""
        shape = self.source_shape
        if tensor.is_complex():
            raise InputError(f"The {name} must hold real numbers, not {tensor.dtype}.")
        # Not for a batch of images, whose axes would mean something else in a batch of one.
        if tensor.ndim == 2 and tensor.unsqueeze(flat_axis).shape == shape:
            tensor = tensor.unsqueeze(flat_axis)
        if tensor.shape[-3:] != shape:
            raise InputError(
                f"The {name} must have shape {shape} after any batch axes, "
                f"not {tuple(tensor.shape)}."
            )
        # Line integrals are sums of many values, which half precision would round or overflow.
        dtype = torch.float64 if tensor.dtype == torch.float64 else torch.float32
        return _Linear.apply(tensor.to(dtype), self)


class _Linear(torch.autograd.Function):
    """Every derivative of a linear map is the map itself or its transpose."""

    @staticmethod
    def forward(tensor: torch.Tensor, linear: LinearMap) -> torch.Tensor:
        shape = (*tensor.shape[:-3], *linear.target_shape)
        items = tensor.detach().reshape(-1, *linear.source_shape)
        if len(items) == 1:
            return _mapped(linear, items[0], shape).to(tensor)
        target = tensor.new_empty(shape)
        for item, place in zip(items, target.view(-1, *linear.target_shape), strict=True):
            place.copy_(_mapped(linear, item, linear.target_shape))
        return target

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.linear = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[torch.Tensor, None]:
        return _Linear.apply(gradients[0], ctx.linear.transposed()), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> torch.Tensor:
        return _Linear.apply(tangents[0], ctx.linear)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[torch.Tensor, int]:
        return _Linear.apply(inputs[0].movedim(in_dims[0], 0), inputs[1]), 0


def _mapped(linear: LinearMap, item: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    """The result is shaped before it is a tensor: autograd forbids changing a view in place."""
    item = item.resolve_neg().float().contiguous()
    if not (linear.on_gpu and _is_cuda(item)):
        return torch.from_numpy(linear.apply(item.cpu().numpy()).reshape(shape))
    import cupy

    # DLPack shares the memory, and makes the taker's stream wait for the giver's.
    with cupy.cuda.Device(item.device.index):
        source = cupy.from_dlpack(item)
    target = linear.apply(source)
    with target.device:
        return torch.from_dlpack(target.reshape(shape))


def _is_cuda(tensor: torch.Tensor) -> bool:
    return tensor.is_cuda
