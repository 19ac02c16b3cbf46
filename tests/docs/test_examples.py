"""The manual's examples run as written, top to bottom, against the real service."""

import re
import shlex
from pathlib import Path

import pytest

from testkit.command import succeed
from testkit.examples import write_examples

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    str(path.relative_to(ROOT)) for path in (*ROOT.glob("docs/**/*.md"), ROOT / "README.md")
)
PYTHON_PAGES = ["README.md", "docs/python.md"]


def blocks(page, language, url):
    text = (ROOT / page).read_text().replace("http://127.0.0.1:8000", url)
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def _among_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(write_examples(tmp_path))


@pytest.mark.usefixtures("_among_examples")
def test_python_examples(service):
    ran = 0
    for page in PYTHON_PAGES:
        names = {}
        for block in blocks(page, "python", service.url):
            exec(compile(block, page, "exec"), names)
            ran += 1
    assert ran >= 4
    assert Path("smooth.tif").exists()


@pytest.mark.usefixtures("_among_examples")
def test_command_line_examples(service):
    lines = "".join(blocks("docs/cli.md", "sh", service.url)).replace("\\\n", "").splitlines()
    for line in lines:
        program, *words = shlex.split(line)
        assert program == "tomoserve"
        succeed(*words)
    assert Path("again.npy").read_bytes() == Path("slice.npy").read_bytes()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", (ROOT / page).read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []
