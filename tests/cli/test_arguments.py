import json
from pathlib import Path

import pytest

from testkit.command import tomoserve
from tomoserve.cli.run import arguments
from tomoserve.cli.run.progress import sparkline


def job_with(*settings, file=None, method=None):
    return arguments.build_job(file, method, settings, None)


@pytest.mark.parametrize("text", ["[1,8,8]", "[1, 8, 8]", "(1,8,8)", "1,8,8", "1x8x8"])
def test_a_list_is_read_as_people_type_it(text):
    assert job_with(f"grid.shape={text}").grid.shape == (1, 8, 8)


def test_values_take_the_type_of_their_field():
    job = job_with(
        "geometry.pixel_mm=.5",
        "geometry.axis_column=auto",
        "preprocess.rings=False",
        "read.scan.series=3",
        "read.scan.axis_order=view,column",
        "output.patient.id=007",
        "label=1.50",
    )
    assert (job.geometry.pixel_mm, job.geometry.axis_column) == (0.5, "auto")
    assert job.preprocess.rings is False
    assert (job.read["scan"].series, job.read["scan"].axis_order) == ("3", "view,column")
    assert (job.output.patient.id, job.label) == ("007", "1.50")


def test_a_setting_reaches_into_a_list():
    job = job_with("method.regions.0.geometry.source_to_axis_mm=150", method="sr")
    assert job.method.regions[0].geometry.source_to_axis_mm == 150


def test_flags_win_over_a_job_file_saved_on_windows(tmp_path):
    stated = {"method": {"name": "Osem", "subsets": 3}, "geometry": {"pixel_mm": 2, "row_mm": 3}}
    (file := tmp_path / "job.json").write_text(json.dumps(stated), encoding="utf-16")
    job = job_with("geometry.pixel_mm=1", file=file, method="OSEM")
    assert (job.method.subsets, job.geometry.pixel_mm, job.geometry.row_mm) == (3, 1, 3)
    assert job_with(file=file, method="fbp").method.name == "fbp"


def test_a_file_whose_name_holds_an_equals_sign_is_no_role(folder):
    Path("dose=low.npy").touch()
    sources = arguments.sort_inputs(["dose=low.npy", "reference=scan.h5"], job_with())
    assert sources == {"scan": [Path("dose=low.npy")], "reference": [Path("scan.h5")]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.h5 -o a.npy", "no file or folder absent.h5"),
        ("scan.h5 -o a.xyz", "End the name in"),
        ("scan.h5 -o absent/a.npy", "no folder absent"),
        ("scan.h5 -o a.npy --report absent/r.json", "no folder absent"),
        ("scan.h5 -o a.npy --report a.npy", "same path"),
        ("scan.h5 -o ./scan.h5", "overwrite an input"),
        ("scan.h5 -o a.npy --angles angles.txt --report angles.txt", "overwrite an input"),
        ("scan.h5 -o a.npy -m art", "Must be one of fbp"),
        ("scan.h5 -o a.npy -s method.iterations=3", "method.iterations: Unknown field"),
        ("scan.h5 -o a.npy -s grid", "FIELD=VALUE"),
        ("scan.h5 -o a.npy -s geometry.pixel_mm=0,5", "geometry.pixel_mm"),
        ("scan.h5 -o a.npy -s geometry.angles_deg.7=1", "next free place"),
        ("scan.h5 -o a.npy --job angles.txt", "not valid JSON"),
        ("scan.h5 -o a.npy --save model", "NAME=PATH"),
        ("scan.h5 -o a.npy --save model=m.npy", "saved as .safetensors"),
        ("mesh=scan.h5 -o a.npy", "no input 'mesh'"),
        ("ct-series -o a.npy", "--method"),
        ("scan.h5 -o a.npy --server ftp://127.0.0.1", "not a server's address"),
    ],
)
def test_a_mistake_gives_one_message_and_touches_nothing(folder, line, message):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    ended = tomoserve("run", *line.split())
    assert ended.status == 1
    assert message in ended.err
    assert ended.err.count("\n") == 1
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


def test_a_name_cannot_drive_the_terminal(folder):
    assert "\x1b" not in tomoserve("run", "\x1b[2Jscan.h5", "-o", "a.npy").err


def test_a_sparkline_spans_its_values():
    assert sparkline([1000, 100, 10, 1]) == "█▆▃▁"
    assert sparkline([0.0]) == "▁"
    assert len(sparkline(range(1000))) == 16
