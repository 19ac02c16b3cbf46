import json
import subprocess
import sys

PROGRAM = """
import logging, warnings
from tomoserve.service.logs import log_fields, set_up_logging
set_up_logging("worker")
log, secret = logging.getLogger("tomoserve.x"), "Doe" + "^Jane"
logging.getLogger("pydicom").warning(secret)
warnings.warn(secret)
with log_fields(job="job_1"):
    try:
        raise ValueError(secret)
    except ValueError:
        log.exception("two\\nlines", extra={"step": "0"})
log.info("after")
"""


def test_lines_are_json_with_the_job_and_without_foreign_text():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    failure, after = map(json.loads, done.stderr.splitlines())
    assert "Jane" not in done.stderr
    assert (failure["job"], failure["step"], failure["exception"]) == ("job_1", "0", "ValueError")
    assert failure["traceback"] and "job" not in after
