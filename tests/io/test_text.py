import json

import numpy as np
import pytest

from tomoserve import io
from tomoserve.errors import InputError, LimitError

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
ANGLES = [-0.5, 0.0, 0.5, 1.0, 10.25]
SINOGRAM = [[0.5, 1.25, 3.0], [4.0, -2.5, 1000.5], [7.5, 8.0, 0.0]]


@pytest.mark.parametrize("encoding", [*ENCODINGS, "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-0.5\n0\n0.5\n1\n10.25",
        "Winkel (\u00b0)\r\n-0,5\r\n0\r\n0,5\r\n1\r\n10,25\r\n\r\n",
        "-0,50\r0,00\r0,50\r1,00\r10,25\r",
        "Scan of 2026-03-01\n\nNo;Angle [deg];T\n1;-0,5;3\n2;0;4\n3;0,5;5\n;;\n4;1;6\n5;10,25;7",
        'index,theta\n0,"-0,5"\n1,0\n2,"0,5"\n3,1\n4,"10,25"\n',
        "# angles\n0\t-0.5\n1\t0\n2\t.5\n# paused\n3\t1e0\n4\t10.25\u00b0\n",
        "file,angle\np1.tif,-0.5\np2.tif,0\np3.tif,0.5\np4.tif,1\np5.tif,10.25",
        "Proj Angle(deg)\n1: -0.500\n2: 0.000\n3: 0.500\n4: 1.000\n5: 10.250",
        "theta,note\n-0.5,first of 5\n0,\n0.5,\n1,checked\n10.25,",
        "Views: 5\n-0.5\n0\n0.5\n1\n10.25",
        "[-0.5, 0, 0.5, 1, 10.25]",
        "[\n  -0.5,\n  0,\n  0.5,\n  1,\n  10.25\n]",
        "-0,5 0 0,5 1 10,25",
    ],
)
def test_an_angle_file_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert io.read_angles(tmp_path / "a.txt") == ANGLES


def test_the_heading_gives_the_unit_of_angles(tmp_path):
    (tmp_path / "a.csv").write_text(f"theta (rad)\n0\n{np.pi}\n")
    assert io.read_angles(tmp_path / "a.csv") == [0, 180]


@pytest.mark.parametrize(
    ("text", "angles"),
    [("0,0\n1,0\n2,0", [0, 1, 2]), ("0,0\n1,6\n2,12", [0, 6, 12]), ("angle\n0,1\n1,2", [0.1, 1.2])],
)
def test_one_comma_a_line(tmp_path, text, angles):
    (tmp_path / "a.csv").write_text(text)
    assert io.read_angles(tmp_path / "a.csv") == angles


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,3\n2,5", "decimal comma, or two numbers"),
        ("1,234\t2\n5\t6", "decimal comma or a thousands separator"),
        ("1,2,3\n4,5,6\n7,8", "Line 3 .* 2 values"),
        ("1,2,3\n4,five,6\n7,8,9", "Line 2 .* 'five'"),
        ("a,b,c\nabout 1,5,3\n4,5,6\n7,8,9", "Line 2 .* 'about 1'"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        io.read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25,3\n4,-2.5,1000.5\n7.5,8,0\n",
        "sep=;\r\nSinogram\r\n;;;\r\n0,5;1,25;3;\r\n4;\u22122,5;1.000,5;\r\n7,5;8;0;\r\n",
        ',0,1,2\n0,0.5,1.25,3\n1,4,-2.5,"1,000.5"\n2,7.5,8,0\n',
        "a\tb\tc\n0,5\t1,25\t3\n4\t-2,5\t1000,5\n7,5\t8\t0",
        "  5.0e-01  1.25  3\n  4  -2.5  1000.5\n  7.5  8  0\n",
    ],
)
def test_a_sinogram_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    assert io.read(tmp_path / "a.csv", "scan").projections[:, 0].tolist() == SINOGRAM


def test_a_sinogram_with_a_column_of_angles_and_an_empty_cell(tmp_path):
    rows = [["Angle", *(f"c{n}" for n in range(20))], [0, *[2] * 20], [7.5, 3, "", *[3] * 18]]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    scan = io.read(tmp_path / "a.csv")
    assert (scan.projections.shape, scan.geometry) == ((2, 1, 20), {"angles_deg": [0, 7.5]})
    assert np.isnan(scan.projections[1, 0, 1])


@pytest.mark.parametrize("first", ["NaN", "n/a", "inf", "#DIV/0!"])
def test_a_missing_first_angle_is_not_taken_for_a_heading(tmp_path, first):
    (tmp_path / "angles.csv").write_text(f"angle\n{first}\n10.5\n21\n")
    (tmp_path / "job.json").write_text('{"geometry": {"angles_deg": "angles.csv"}}')
    with pytest.raises(InputError, match=r"Angle 1 in|Line 2 of"):
        io.jobfile.load(tmp_path / "job.json")


def test_too_much_text_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("1,2,3\n" * 100)
    with pytest.raises(LimitError, match="limit of 100 bytes"):
        io.read(tmp_path / "a.csv", limits=io.ReadLimits(max_text_bytes=100))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_job_file_saved_on_windows(tmp_path, encoding):
    job = {"method": {"name": "fbp"}, "label": "Z\u00e4hne [[", "geometry": {"angles_deg": "in\\a"}}
    raw = json.dumps(job, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode(encoding)
    (tmp_path / "job.json").write_bytes(raw)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_text("0\n90\n")
    assert io.jobfile.load(tmp_path / "job.json") == job | {"geometry": {"angles_deg": [0, 90]}}
    assert io.jobfile.parse(raw) == job, "a server must not open the files that a job names"


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"", "empty"),
        (b"[]", "JSON object"),
        (b'{"pixel_mm": 0,2}', "line 1, column 16.*not a comma"),
        (b"{'a': 1}", "double quotes"),
        (b'{"a": 1,\n}', "Remove the comma"),
        (b'{"a": NaN}', "not a number"),
        (b'{"a": 1, "a": 2}', "twice"),
        (b'{\n"label": "Z\xe4hne"}', "Line 2.*UTF-8"),
        (b'{"a": ' + b"9" * 5000 + b"}", "too many digits"),
        (b"[" * 100_000, "nested deeper"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_job_names_the_cause(raw, message):
    with pytest.raises(InputError, match=message):
        io.jobfile.parse(raw)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{first}\n-80\n-70\n" for first in ("-9O", "l0", "0..5", "0.5x", "(90)", "?")),
        "o,5\n1,5\n2,5\n3,5",
        "zero\n10\n20\n",
        "angle\nabc\n-80\n-70\n",
        "angle\nabout -90\n-80\n-70\n",
        "O, 10, 20, 30",
        "0, 10, x, 30",
    ],
)
def test_a_mistyped_angle_is_not_passed_over(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=r"Line [12] of a\.txt holds"):
        io.read_angles(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text",
    [
        *(f"{heading}\n0\n10\n30" for heading in ("Winkel", "V1", "2026-03-01", "-----", "# 0.5x")),
        "angles = [0, 10, 30]",
        ",0\n0,0.0\n1,10.0\n2,30.0",
        "angle_index,angle_deg\n0,0\n1,10\n2,30",
        "view,angle,exposure\n-,rad,ms\n0,0,9\n1,0.174533,9\n2,0.523599,9",
        "view,angle,exposure\n0,0.0,9 ms\n1,10.0,9 ms\n2,30.0,9 ms",
        "Angles,\nview,theta\n0,0\n1,10\n2,30",
        "tilt,rotation\n5,0\n5,10\n5,30",
        "angle,exposure\n0,100\n10,100\n30,100",
        "0 rad\n0.174533 rad\n0.523599 rad",
        "angle (mrad)\n0\n174.533\n523.599",
    ],
)
def test_the_angles_are_told_from_what_surrounds_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert io.read_angles(tmp_path / "a.txt") == pytest.approx([0, 10, 30], abs=1e-3)


def test_scales_around_a_sinogram_are_not_taken_for_readings(tmp_path):
    values, angles = np.random.default_rng(0).random((20, 16)), np.arange(20) * 9.0
    positions = "," + ",".join(map(str, np.arange(16) * 0.5 - 4))
    np.savetxt(tmp_path / "a", np.c_[angles, values], delimiter=",", header=positions, comments="")
    scan = io.read(tmp_path / "a")
    assert np.array_equal(scan.projections[:, 0], values) and len(scan.notes) == 2
    assert scan.geometry == {"angles_deg": angles.tolist()}
