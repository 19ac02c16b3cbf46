import subprocess
import sys
from pathlib import Path

WRITE = """
import pathlib, sys
from benchmarks.gpu_report import write

print(write(pathlib.Path(sys.argv[1]), {
    "Absent": [sys.argv[1] + ".absent"],
    "Crash": [sys.executable, "-c", "raise SystemExit('illegal address')"],
    "Sound": [sys.executable, "-c", "print('all passed')"],
}))
"""


def test_the_report_goes_on_after_a_failure_and_keeps_what_was_printed(tmp_path):
    command = [sys.executable, "-c", WRITE, path := tmp_path / "report.txt"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert printed.endswith("['Absent', 'Crash']\n")
    assert "## Crash\n\nillegal address\n\n## Sound\n\nall passed\n" in path.read_text()
