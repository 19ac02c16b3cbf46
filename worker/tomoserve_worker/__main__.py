"""`tomoserve worker`."""

import argparse
import os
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
        from tomoserve_worker.app import build_app

        url = load_settings(**stated).broker_url()
        # The worker and its pool processes read their settings from the environment.
        os.environ |= {f"TOMOSERVE_{k.upper()}": str(v) for k, v in stated.items() if v is not None}
        worker = build_app(url).Worker(quiet=True)
        worker.start()
        return int(worker.exitcode or 0)
    except TomoserveError as error:
        return f"Error: {error}"
    except KeyboardInterrupt:  # While starting; later Celery has the signal.
        return 0


if __name__ == "__main__":
    sys.exit(main())
