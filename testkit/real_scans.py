"""Where the benchmarks and the tests find real scans."""

import os
from pathlib import Path

_BESIDE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data"


def real_data(name: str) -> Path | None:
    """Path of a real scan under `TOMOSERVE_TEST_DATA`, or None where it is absent."""
    path = Path(os.environ.get("TOMOSERVE_TEST_DATA", _BESIDE_CHECKOUT)) / name
    return path if path.exists() else None
