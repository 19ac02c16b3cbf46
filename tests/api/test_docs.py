import re
import shutil
import subprocess
from pathlib import Path

import pytest

from testkit.rest import body
from tomoserve.io import read
from tomoserve.io.limits import size_text
from tomoserve.samples.examples import EXAMPLES
from tomoserve.service.access.limits import Limits

DOCS = Path(__file__).parents[2] / "docs"
REST = (DOCS / "rest.md").read_text()


@pytest.mark.skipif(not (shutil.which("curl") and shutil.which("jq")), reason="needs curl and jq")
def test_the_curl_examples_run_and_print_what_the_page_says(service, tmp_path):
    EXAMPLES["sinogram.npy"][1](tmp_path / "sinogram.npy")
    script = "".join(re.findall(r"```bash\n(.*?)```", REST, re.DOTALL))
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", f"export no_proxy='*' URL={service.url}\n{script}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"```json\n(.*?)```", REST, re.DOTALL)[1] in done.stdout
    for name in ("volume.tif", "volume.nii.gz", "slab.npy"):
        assert read(tmp_path / name, "volume").shape == (1, 64, 64)
    assert (tmp_path / "plane.f32").stat().st_size == 64 * 4


def test_the_page_names_every_route_and_metric(client, finished):
    for path in body(client.get("/openapi.json"))["paths"]:
        assert path.startswith("/dicomweb") or f"/{path.rpartition('/')[2]}`" in REST, path
    for name in re.findall(r"# TYPE tomoserve_(\w+)", client.get("/metrics").text):
        assert f"`{name}`" in REST


def test_the_stated_limits_are_the_defaults():
    stated = re.findall(r"^\| `([A-Z_]+)` \| (.*?) \|", (DOCS / "access.md").read_text(), re.M)
    assert dict(stated) == {
        name.upper(): "none"
        if value is None
        else size_text(value)
        if name.endswith("bytes")
        else f"{value:,.0f}"
        for name, value in Limits()
    }
