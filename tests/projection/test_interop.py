"""The projector in other libraries: PyTorch's autograd and SciPy's solvers."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

from testkit.fake_cuda.arrays import DeviceArray
from tomoserve import ConeBeam, FanBeam, Grid, InputError, ParallelBeam, Projector

FAN = {"source_to_axis_mm": 30, "source_to_detector_mm": 45}
ANGLES = np.arange(7) * 51.0 + 4
CASES = {
    "one slice": (ParallelBeam(angles_deg=ANGLES, columns=7), (1, 4, 5)),
    "fan": (FanBeam(angles_deg=ANGLES, rows=2, columns=9, pixel_mm=1.5, **FAN), (2, 4, 5)),
    "cone": (ConeBeam(angles_deg=ANGLES, rows=4, columns=9, pixel_mm=1.5, **FAN), (3, 4, 5)),
}


def projector_of(case, device="cpu"):
    geometry, shape = CASES[case]
    return Projector(geometry, Grid(shape=shape, voxel_mm=1.0), device)


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("way", ["forward", "adjoint"])
def test_gradients_agree_with_finite_differences(torch, case, way):
    projector = projector_of(case)
    shape = projector.grid.shape if way == "forward" else projector.geometry.shape
    tensor = torch.rand(shape, dtype=torch.float64, requires_grad=True)
    # A linear map allows any step, and float32 arithmetic needs a long one.
    check = {"eps": 1.0, "check_forward_ad": True, "check_batched_grad": False}
    assert torch.autograd.gradcheck(getattr(projector, way), tensor, **check)
    assert torch.autograd.gradgradcheck(getattr(projector, way), tensor, eps=1.0, fast_mode=True)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,)])
def test_each_item_of_a_batch_is_projected_as_an_array_would_be(torch, batch, device):
    projector = projector_of("cone", device)
    volumes = torch.rand(*batch, 3, 5, 4).transpose(-1, -2).requires_grad_()
    projections = projector.forward(volumes)
    assert projections.shape == (*batch, 7, 4, 9) and projections.dtype == torch.float32
    weights = torch.rand(projections.shape)
    projections.mul_(weights).sum().backward()
    for item in np.ndindex(batch):
        expected = projector.forward(volumes[item].detach().numpy()) * weights[item].numpy()
        np.testing.assert_array_equal(projections[item].detach(), expected)
        np.testing.assert_array_equal(volumes.grad[item], projector.adjoint(weights[item].numpy()))


def test_function_transforms_work(torch):
    projector, volumes = projector_of("fan"), torch.rand(2, 3, 4, 5)
    gradient = torch.func.grad(lambda volume: projector.forward(volume).square().sum() / 2)
    expected = projector.adjoint(projector.forward(volumes.movedim(1, 0)))
    torch.testing.assert_close(torch.func.vmap(gradient, 1)(volumes), expected)


def test_shapes_and_types_are_checked(torch):
    projector = projector_of("one slice")
    assert projector.forward(torch.ones(4, 5, dtype=torch.bfloat16)).shape == (7, 1, 7)
    assert projector.adjoint(torch.ones(7, 7, dtype=torch.int32)).dtype == torch.float32
    with pytest.raises(InputError, match=r"shape \(1, 4, 5\) after any batch axes"):
        projector.forward(torch.ones(2, 4, 5))
    with pytest.raises(InputError, match="real numbers"):
        projector.forward(torch.ones(1, 4, 5, dtype=torch.complex64))


def test_a_gpu_tensor_is_shared_with_the_kernels(torch, fake_cuda, monkeypatch):
    """A host tensor plays the GPU's, whose memory the stand-in shares by real DLPack calls."""
    monkeypatch.setattr("tomoserve.projection.tensors._is_cuda", lambda tensor: True)
    for name in ("__dlpack__", "__dlpack_device__"):
        passed_on = property(lambda array, name=name: getattr(array.host, name))
        monkeypatch.setattr(DeviceArray, name, passed_on, raising=False)
    projector, volume, seen = projector_of("cone", "cuda"), torch.rand(3, 4, 5), []
    kernel = projector._backend.forward

    def watched(rays, source, shape):
        seen.extend([source, kernel(rays, source, shape)])
        return seen[-1]

    monkeypatch.setattr(projector._backend, "forward", watched)
    projections = projector.forward(volume)
    assert [array.host.ctypes.data for array in seen] == [volume.data_ptr(), projections.data_ptr()]
    assert not fake_cuda.downloads
    torch.testing.assert_close(projections, projector_of("cone").forward(volume))


@pytest.mark.gpu
def test_a_tensor_stays_on_a_real_gpu(torch):
    if not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    volumes = torch.rand(2, 3, 4, 5, device="cuda", requires_grad=True)
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda.synchronize()
        (projections := projector_of("cone", "cuda").forward(volumes)).sum().backward()
    torch.cuda.synchronize()
    assert projections.is_cuda and volumes.grad.is_cuda
    torch.testing.assert_close(projections.cpu(), projector_of("cone").forward(volumes.cpu()))


@pytest.mark.parametrize("case", CASES)
def test_lsqr_recovers_the_volume(case):
    projector = projector_of(case)
    operator = projector.linear_operator()
    volume = np.random.default_rng(0).random(projector.grid.shape)
    found = lsqr(operator, projector.forward(volume).ravel(), atol=1e-7, btol=1e-7, iter_lim=500)[0]
    np.testing.assert_allclose(found.reshape(volume.shape), volume, atol=2e-3)
    matrix = operator @ np.eye(operator.shape[1])
    np.testing.assert_allclose(operator.T @ np.eye(operator.shape[0]), matrix.T, atol=1e-5)
