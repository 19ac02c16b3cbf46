"""`python -m benchmarks.load`: starts its own service, loads it, and ends by itself."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.load import crowd, growth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--streams", type=int, default=500)
    parser.add_argument("--limit-s", type=int, default=900, help="when Locust gives up")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tomoserve-load-") as folder:
        rows = crowd.run(Path(folder), **vars(options))
        rows += growth.run(Path(folder), jobs=options.jobs)
    for what, figure, holds in rows:
        print(f"{what:<44}{figure:<24}{'ok' if holds else 'MISSED'}")
    return not all(holds for _, _, holds in rows)


raise SystemExit(main())
