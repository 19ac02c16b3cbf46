"""`tomoserve worker`."""

import argparse
import sys

from tomoserve.errors import TomoserveError


def main() -> int | str:
    parser = argparse.ArgumentParser(
        prog="tomoserve worker",
        description="Run jobs from the Redis at TOMOSERVE_REDIS_URL, on the files in "
        "TOMOSERVE_DATA_DIR. SIGTERM lets running steps drain.",
    )
    parser.add_argument(
        "--workers", type=int, help="processes (default: one a GPU, else one for every four cores)"
    )
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), help="default: auto")
    parser.add_argument("--data-dir", help="the folder shared with the API")
    stated = vars(parser.parse_args())

    try:
        from tomoserve.service.settings import load_settings
        from tomoserve_worker.node import run_node

        return run_node(load_settings(**stated), stated)
    except TomoserveError as error:
        return f"Error: {error}"
    except KeyboardInterrupt:  # While starting; later Celery has the signal.
        return 0


if __name__ == "__main__":
    sys.exit(main())
