"""Prints the speed table. Run it on an otherwise idle Linux machine."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import svmbir_race
from benchmarks.speed.cases import Case, cases
from benchmarks.speed.contenders import SINGLE_THREADED
from benchmarks.speed.heat import race
from benchmarks.speed.scaling import scaling
from tomoserve.projection.devices import describe, gpu_count

_HEADINGS = (
    "Work",
    "Peer",
    "Ours, s (1 / 2 threads)",
    "Peer, s (1 / 2 threads)",
    "Ratio (1 / 2 threads)",
    "Goal",
    "10^9 updates/s",
    "Peak MB (ours / peer)",
    "Error (ours / peer)",
)


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _both(values: list[float], digits: str = ".3g") -> str:
    return " / ".join(format(value, digits) for value in values)


def _compare(name: str, case: Case, options: argparse.Namespace, cache: Path) -> None:
    run = partial(race, name, shrink=options.shrink, cache=cache)
    # The CPU peers take a stack one slice at a time, so one slice tells their time.
    slices = int(case.stack and not options.full)
    pairings = [("ours", peer, slices) for peer in case.peers]
    timings = {}
    for mine, peer, part in pairings + [("ours-cuda", "astra-cuda", 0)] * bool(gpu_count()):
        own = timings[mine] = timings.get(mine) or [run(mine, threads, 0) for threads in (1, 2)]
        theirs = [run(peer, 1, part)]
        theirs.append(theirs[0] if peer in SINGLE_THREADED else run(peer, 2, part))
        _row(
            case.title,
            peer,
            _both([timing.seconds for timing in own]),
            _both([timing.seconds for timing in theirs], ".4g"),
            _both([b.seconds / a.seconds for a, b in zip(own, theirs, strict=True)], ".1f"),
            case.goal if mine == "ours" else "",
            f"{case.updates / own[1].seconds / 1e9:.1f}",
            _both([own[1].peak_mb, theirs[1].peak_mb], ".0f"),
            _both([own[1].error, theirs[1].error], ".2%"),
        )


def _race_svmbir(shrink: int) -> None:
    results = [svmbir_race.measure(threads, size=512 // shrink) for threads in (1, 2)]
    _row(
        "tv, 16 slices of 512^2, to the peer's RMSE",
        "svmbir",
        _both([result["ours_s"] for result in results]),
        _both([result["peer_s"] for result in results], ".4g"),
        _both([result["peer_s"] / result["ours_s"] for result in results], ".1f"),
        5,
        "",
        "",
        "RMSE " + _both([results[1]["ours_rmse"], results[1]["peer_rmse"]]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of: {' '.join(cases())} tv scaling")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--full", action="store_true", help="give the peers every slice: an hour")
    options = parser.parse_args()
    rows = options.rows or [*cases(), "tv", "scaling"]
    print("; ".join(f"{entry['device']}: {entry['description']}" for entry in describe()), "\n")
    _row(*_HEADINGS)
    _row(*["---"] * len(_HEADINGS))
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder)
        for name, case in cases(options.shrink).items():
            if name in rows:
                case.arrays(cache)
                _compare(name, case, options, cache)
        if "tv" in rows:
            _race_svmbir(options.shrink)
        if "fdk" in rows:
            pair = [np.load(cache / f"{name}.npy").ravel() for name in ("ours", "rtk")]
            print(f"\nCorrelation of our FDK with RTK's: {np.corrcoef(*pair)[0, 1]:.5f}")
    if "scaling" in rows:
        for title, factor in scaling(options.shrink):
            print(f"{title}: {factor:.1f} times the time")


if __name__ == "__main__":
    main()
