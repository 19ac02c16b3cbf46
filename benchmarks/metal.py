"""Metal artefact reduction: scores on simulated scans, and time beside ASTRA's CPU projector."""

import argparse
import time
from collections.abc import Callable

import numpy as np

from testkit.cases.metal import (
    GENERATED,
    contrast_kept,
    corrected,
    fillings,
    from_scan,
    rmse,
    volume_of,
)
from testkit.real_scans import real_data
from testkit.xcist import Metal
from tomoserve import io, run
from tomoserve.data import Volume
from tomoserve.threads import thread_count


def _row(name: str, images: list[np.ndarray], *truths: np.ndarray) -> None:
    truth, metal, lesion = truths
    cells = (f"{rmse(x, truth, metal):.1f} / {contrast_kept(x, truth, lesion):.2f}" for x in images)
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def scores(size: int) -> None:
    print("| RMSE in HU / lesion contrast kept | Input | interpolate | optimise | successive |")
    print("|---|---|---|---|---|")
    if folder := real_data("jaw-fillings"):
        volume, truth = io.read(folder / "series", "volume"), np.load(folder / "truth.npz")
        images = [corrected(volume, algorithm=a) for a in ("interpolate", "optimise", "successive")]
        _row("jaw-fillings", [volume.array, *images], truth["hu"], truth["metal"], truth["lesion"])
    for name, make in GENERATED.items():
        volume = volume_of(case := make(size))
        images = [
            volume.array,
            *(corrected(volume, algorithm=a) for a in ("interpolate", "optimise")),
        ]
        _row(name, images, case.truth[None], case.metal[None], case.lesion[None])


def from_scans(size: int) -> None:
    print("\n| From projections | fbp | mar on its image | mar on the scan |\n|---|---|---|---|")
    if folder := real_data("xcist/metal"):
        hips = Metal(folder)
        plain = run(hips.scan, hips.job("fbp")).volume
        images = plain.array, corrected(plain), run(hips.scan, hips.job("mar")).array
        cells = ("{:.1f} / {:.2f}".format(*hips.scores(image)) for image in images)
        print(f"| xcist/metal | {' | '.join(cells)} |", flush=True)
    for name, make in GENERATED.items():
        if (case := make(size)).scan is not None:
            images = [case.image[None], corrected(volume_of(case)), from_scan(case)]
            _row(name, images, case.truth[None], case.metal[None], case.lesion[None])


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _astra_operator(size: int, angles: np.ndarray, columns: int) -> object:
    import astra

    geometry = astra.create_proj_geom("parallel", 1.0, columns, angles)
    return astra.OpTomo(
        astra.create_projector("linear", geometry, astra.create_vol_geom(size, size))
    )


def _astra_successive(neighbour: np.ndarray, streaked: np.ndarray) -> Callable[[], object]:
    """One slice of the published loop, 8 subsets by 10 iterations. Its sensitivities are free."""
    size, angles = len(streaked), np.arange(360) * np.pi / 360
    subsets = [_astra_operator(size, angles[s::8], round(size * 2**0.5)) for s in range(8)]
    seen = [a.BP(np.ones(a.sshape, np.float32)).clip(min=1e-6) for a in subsets]

    def loop() -> np.ndarray:
        target, x = (
            (1 + hu / 1000).clip(min=1e-3).astype(np.float32) for hu in (neighbour, streaked)
        )
        measured = [a.FP(target) for a in subsets]
        for _ in range(10):
            for a, b, weight in zip(subsets, measured, seen, strict=True):
                x *= a.BP(b / a.FP(x).clip(min=1e-6)) / weight
        return x

    return loop


def timings(size: int) -> None:
    if size == 512 and (folder := real_data("jaw-fillings")):
        volume, count = io.read(folder / "series", "volume"), 8
    else:
        case, count = fillings(size), 2
        voxels = np.array([case.truth, case.image, case.image], np.float32)
        volume = Volume(voxels=voxels, spacing_mm=case.spacing_mm, unit="HU")
    hu = volume.array
    corrected(volume, algorithm="interpolate")
    pair = _astra_operator(size, np.arange(720) * np.pi / 720, size)
    peers = {
        "optimise": ("forward + back, 720 views", lambda: pair.BP(pair.FP(hu[2]))),
        "successive": ("the same loop", _astra_successive(hu[1], hu[2])),
    }
    print(f"\n| {size}^2, {thread_count()} threads | s a slice | ASTRA | s | ASTRA / ours |")
    print("|---|---|---|---|---|")
    for algorithm, (label, peer) in peers.items():
        ours = _seconds(lambda: corrected(volume, algorithm=algorithm)) / count  # noqa: B023
        theirs = _seconds(peer)
        print(f"| {algorithm} | {ours:.2f} | {label} | {theirs:.2f} | {theirs / ours:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="pixels across a generated slice")
    parser.add_argument("--only", choices=["scores", "from_scans", "timings"])
    options = parser.parse_args()
    for table in (scores, from_scans, timings):
        if options.only in (None, table.__name__):
            table(options.size)
