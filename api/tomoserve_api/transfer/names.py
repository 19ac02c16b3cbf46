"""What a job's files are called when they are saved."""

import re
from urllib.parse import quote

from tomoserve.service.storage.records import JobRecord

_LONGEST_BYTES = 120
_OF_A_DATASET = re.compile(r"((\.ome)?\.[a-z][a-z0-9]{0,7}(\.gz)?)?( and \d+ more)?$", re.I)


def file_stem(job: JobRecord, named: bool) -> str:
    """The job's id, or if `named` its name and method in letters that any file system takes."""
    name = job.label or _OF_A_DATASET.sub("", job.input_name, count=1)
    safe = re.sub(r"[^\w.+=-]+", "_", name).encode()[:_LONGEST_BYTES].decode(errors="ignore")
    safe = safe.strip("._-")
    return f"{safe}-{job.method}" if named and safe else job.id


def disposition(name: str) -> str:
    """The Content-Disposition of a download, as RFC 6266 has it."""
    if (escaped := quote(name)) == name:
        return f'attachment; filename="{name}"'
    return f"attachment; filename*=utf-8''{escaped}"
