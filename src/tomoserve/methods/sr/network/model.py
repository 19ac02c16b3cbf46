"""A network with its card: building, saving and loading."""

from pathlib import Path
from typing import TypeAlias

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from tomoserve.methods.sr.network.card import Card, Design, unusable
from tomoserve.methods.sr.network.msd import MixedScaleDense
from tomoserve.methods.sr.network.unet import UNet

Network: TypeAlias = MixedScaleDense | UNet
# Trained weights are near 1.
_LARGEST_WEIGHT = 1e4


def build_network(design: Design, seed: int = 0) -> Network:
    """An untrained network on the CPU, which gives back its middle slice."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if design.depth is None:
            return UNet(design.slices)
        return MixedScaleDense(design.slices, design.depth, design.dilations)


def save_model(network: Network, card: Card, path: Path) -> None:
    """Write a safetensors file that holds everything needed to apply the network."""
    weights = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    path.write_bytes(save(weights, card.metadata()))


def load_network(path: Path, design: Design) -> Network:
    """The network of a file that anyone may have written: shapes are checked before reading."""
    network = build_network(design)
    expected = {name: list(value.shape) for name, value in network.state_dict().items()}
    try:
        with safe_open(path, framework="pt") as file:
            found = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
            if {name: part.get_shape() for name, part in found.items()} != expected:
                raise unusable("its weights do not fit the network that it describes")
            if any(part.get_dtype() != "F32" for part in found.values()):
                raise unusable("its weights are not float32")
            network.load_state_dict({name: file.get_tensor(name) for name in expected})
    except SafetensorError:
        raise unusable("the file is damaged or cut short") from None
    if not all((parameter.abs() < _LARGEST_WEIGHT).all() for parameter in network.parameters()):
        raise unusable("some of its weights are huge or not finite")
    return network
