"""A worker's liveness probe: fails unless TOMOSERVE_ALIVE_FILE was touched in the last minute.

Pool processes touch it with each heartbeat, whether or not the broker answers.
"""

import os
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    path = Path(os.environ["TOMOSERVE_ALIVE_FILE"])
    sys.exit(not (path.exists() and time.time() - path.stat().st_mtime < 60))
