"""Integrating the moved tissue over voxels: the tables of gpu_kernels/mesh.cu, and its launch."""

import numpy as np

from tomoserve.arrays import to_host
from tomoserve.methods.ct4d.motion.elements import edges_of
from tomoserve.projection.devices import backend_for
from tomoserve.threads import thread_count

_BIN = 4
# A voxel that draws on more than this many voxels at rest, along an axis, is sampled 8 times.
_SQUEEZED = 1.25


def integrate(
    density: np.ndarray,
    edges: np.ndarray,
    *,
    corners: np.ndarray,
    rest: np.ndarray,
    nodes: np.ndarray,
    gain: np.ndarray,
    device: str = "cpu",
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's mean of `gain * density(X(x))` over the mesh at `nodes`, and its covered share.

    X(x) is where the tissue at x lies at rest. Positions are (z, y, x), with y and x in voxels
    and slice k between `edges[k]` and `edges[k + 1]`. All arrays are on the host.
    """
    tables = (
        np.ascontiguousarray(density, dtype=np.float32),
        np.ascontiguousarray(edges, dtype=np.float64),
        _records(corners, rest, nodes, gain),
        *_bins(nodes[corners], edges, density.shape),
    )
    if device != "cpu":
        return _on_gpu(tables, device)
    from tomoserve._mesh import integrate_mesh

    moved, cover = np.empty_like(tables[0]), np.empty_like(tables[0])
    integrate_mesh(*tables, moved, cover, thread_count())
    return moved, cover


def _on_gpu(tables: tuple[np.ndarray, ...], device: str) -> tuple[np.ndarray, np.ndarray]:
    from tomoserve.projection.cuda.launch import launch

    backend, shape = backend_for(device), tables[0].shape
    with backend.active():
        layers = [backend.xp.empty(shape, np.float32) for _ in range(2)]
        arguments = (*map(backend.xp.asarray, tables), *layers, *map(np.int32, shape))
        launch("mesh", "integrate_mesh", shape[::-1], (8, 4, 4), *arguments)
        return to_host(layers[0]), to_host(layers[1])


def _records(
    corners: np.ndarray, rest: np.ndarray, nodes: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Eight rows an element: four barycentric and three rest coordinates, then gain and spread."""
    records = np.empty((len(corners), 8, 4))
    edges = edges_of(nodes, corners)
    normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    gradients = normals / np.einsum("ij,ij->i", edges[:, 0], normals[:, 0])[:, None, None]
    backward = edges_of(rest, corners).transpose(0, 2, 1) @ gradients
    records[:, 0, :3] = -gradients.sum(axis=1)
    records[:, 1:4, :3] = gradients
    records[:, 4:7, :3] = backward
    records[:, :7, 3] = -np.einsum("ijk,ik->ij", records[:, :7, :3], nodes[corners[:, 0]])
    records[:, 0, 3] += 1
    records[:, 4:7, 3] += rest[corners[:, 0]]
    records[:, 7, 0] = gain
    # Two samples this far from the centre add the variance that the wider footprint has.
    width_squared = (backward**2).sum(axis=1).clip(min=1)
    spread = np.sqrt((1 - 1 / width_squared) / 12)
    records[:, 7, 1:] = np.where(width_squared > _SQUEEZED**2, spread, 0)
    return records.reshape(-1, 32)


def _bins(
    points: np.ndarray, edges: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The elements whose box meets each bin of voxels: `members[starts[b] : starts[b + 1]]`."""
    counts = -(-np.array(shape) // _BIN)
    first = (voxel_at(points.min(axis=1), edges, shape) // _BIN).clip(min=0)
    last = np.minimum(voxel_at(points.max(axis=1), edges, shape) // _BIN, counts - 1)
    sizes = (last - first + 1).clip(min=0)
    totals = sizes.prod(axis=1)
    members = np.repeat(np.arange(len(points), dtype=np.int32), totals)
    rank = np.arange(len(members)) - (np.cumsum(totals) - totals)[members]
    bins, stride = np.zeros_like(rank), 1
    for axis in (2, 1, 0):
        rank, step = np.divmod(rank, sizes[members, axis])
        bins += (first[members, axis] + step) * stride
        stride *= counts[axis]
    starts = np.append(0, np.cumsum(np.bincount(bins, minlength=stride)))
    return starts.astype(np.int64), members[np.argsort(bins, kind="stable")]


def voxel_at(points: np.ndarray, edges: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Index of the voxel that holds each (z, y, x); one step outside the grid at most."""
    index = np.floor(points + 0.5).clip(-1, shape).astype(np.int64)
    index[:, 0] = np.searchsorted(edges, points[:, 0], side="right") - 1
    return index
