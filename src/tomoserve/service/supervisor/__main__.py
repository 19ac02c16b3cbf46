import argparse
import sys
from pathlib import Path

from tomoserve.errors import TomoserveError
from tomoserve.service.supervisor import serve

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the broker, the API and the workers.")
    parser.add_argument("--host")
    parser.add_argument("--port", type=int)
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--workers", type=int)
    try:
        sys.exit(serve(**vars(parser.parse_args())))
    except TomoserveError as error:
        sys.exit(str(error))
