"""`tomoserve worker`, with iterative steps that a test can hold in mid-run. Run as a script.

A test that is to kill or freeze a running step would otherwise race with the step's end. While the
file `hold-<step>` is in the folder `HOLD_FOLDER`, that step stays at its tenth iteration or a
later one, and goes on offering its checkpoint, as it would between iterations.
"""

import os
import sys
import time
from pathlib import Path


def make_holdable():
    from tomoserve_worker.steps.monitor import StepMonitor

    offer, folder = StepMonitor.checkpoint, Path(os.environ["HOLD_FOLDER"])

    def checkpoint(self, state):
        offer(self, state)
        step = self._lease.step
        while len(self.rows) >= 10 and (folder / f"hold-{step}").exists():
            (folder / f"held-{self._lease.job.id}-{step}-{os.getpid()}").touch()
            time.sleep(0.01)
            offer(self, state)

    StepMonitor.checkpoint = checkpoint


if __name__ == "__mp_main__":  # A pool process.
    make_holdable()
elif __name__ == "__main__":
    from tomoserve_worker.__main__ import main

    sys.exit(main())
