"""`python -m benchmarks.contract`: every phase of Schemathesis, on a service of its own."""

import argparse
import tempfile
from pathlib import Path

from testkit.fuzz.contract import fuzz, stock
from testkit.rest import connect
from testkit.service import start_service
from tomoserve.service.access.keys import Keys


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=50, help="for each operation")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--phases", default="examples,coverage,fuzzing,stateful")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tomoserve-contract-") as folder:
        data_dir = Path(folder) / "data"
        _, key = Keys(data_dir).create("schemathesis")
        env = {"TOMOSERVE_MEMORY_MB": 500, "TOMOSERVE_LOG_LEVEL": "debug"}
        with start_service(data_dir, env=env) as service, connect(service.url, key) as client:
            status = fuzz(client, stock(client), folder, **vars(options)).returncode
        errors = [
            line for line in service.log.read_text().splitlines() if '"level": "error"' in line
        ]
        print(*errors, f"{len(errors)} errors in the service's log", sep="\n")
    return status or bool(errors)


raise SystemExit(main())
