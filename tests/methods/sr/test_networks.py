import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional

from tomoserve.methods.sr.network.apply import enhance
from tomoserve.methods.sr.network.card import Design
from tomoserve.methods.sr.network.model import build_network
from tomoserve.methods.sr.network.msd import MixedScaleDense
from tomoserve.methods.sr.resample import enlarge, shrink

DESIGNS = {
    "A": Design(variant="A", factor=3, slices=3, network="msd", depth=5),
    "B": Design(variant="B", factor=4, slices=1, network="msd", depth=7, dilations=3),
    "unet": Design(variant="A", factor=3, slices=3, network="unet"),
}


def scrambled(network):
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=generator)
    return network


def textbook(network, images):
    depth, used = len(network.dilations), 0
    for layer, dilation in enumerate(network.dilations):
        count = images.shape[1]
        kernel = network.layers[used : used + 9 * count].view(3, 3, count).permute(2, 0, 1)
        bias = network.layers[-depth:][layer : layer + 1]
        added = functional.conv2d(images, kernel[None], bias, padding=dilation, dilation=dilation)
        images, used = torch.cat([images, added.relu()], 1), used + 9 * count
    return torch.einsum("c,bcyx->byx", network.output[:-1], images) + network.output[-1]


def test_the_papers_network_has_its_parameters_and_dilations():
    network = build_network(Design(variant="A", factor=4, slices=1, network="msd", depth=100))
    assert sum(parameter.numel() for parameter in network.parameters()) == 45_652
    assert network.dilations == [*range(1, 11)] * 10


@pytest.mark.parametrize("shape", [(2, 3, 17, 23), (1, 1, 6, 9)])
def test_values_and_gradients_are_those_of_plain_convolutions(shape):
    network = scrambled(MixedScaleDense(shape[1], 12)).double()
    images = torch.from_numpy(np.random.default_rng(0).normal(size=shape))
    results = []
    for output in (network(images), textbook(network, images)):
        results.append([output, *torch.autograd.grad(output.square().sum(), network.parameters())])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_the_optimiser_reaches_every_weight_once(design):
    network = build_network(design)
    for parameter, layout in zip(network.parameters(), network.layouts(), strict=True):
        assert sorted(layout[layout >= 0].tolist()) == list(range(parameter.numel()))


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_an_untrained_network_is_cubic_upsampling_and_keeps_every_slice(design):
    volume = np.random.default_rng(0).random((4, 7, 9), np.float32)
    result = enhance(build_network(design), design, volume, 0, 4 * design.scale)
    expected = ndimage.zoom(volume, design.scale, order=3, grid_mode=True, mode="nearest")
    np.testing.assert_allclose(result, expected, atol=2e-3)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_tiles_agree_with_whole_slices(design):
    side = 105 // design.scale
    volume = np.random.default_rng(0).random((3, side, side - 2), np.float32)
    network, counts = scrambled(build_network(design)), []
    whole = enhance(network, design, volume, 1, 2)
    tiled = enhance(network, design, volume, 1, 2, tile=30, progress=lambda _, n: counts.append(n))
    assert counts[0] >= 12
    np.testing.assert_allclose(tiled, whole, atol=1e-5 * np.ptp(whole))


def test_shrinking_undoes_enlarging_and_moves_nothing():
    coarse = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(14, 15, 16)), 1.5)
    back = shrink(enlarge(coarse, (0, 0, 0), (56, 60, 64), 4).numpy(), 4)
    assert np.abs(back - coarse)[2:-2, 2:-2, 2:-2].mean() < 0.01 * coarse.std()
