"""Further names of methods."""

import json

import pytest

from tomoserve.cli.run.arguments import build_job
from tomoserve.errors import InputError
from tomoserve.spec.job import parse_job


@pytest.mark.parametrize(
    ("stated", "meant"),
    [
        ({"name": "fdk", "filter": "hann"}, {"name": "fbp", "filter": "hann"}),
        ({"name": "FDK"}, {"name": "fbp"}),
        ({"name": "ML-EM", "iterations": 3}, {"name": "osem", "subsets": 1, "iterations": 3}),
        ({"name": "mlem", "subsets": 1}, {"name": "osem", "subsets": 1}),
        ({"name": "mlem", "subsets": None}, {"name": "osem", "subsets": 1}),
    ],
)
def test_an_alias_is_stored_as_what_it_stands_for(stated, meant):
    assert parse_job({"method": stated}).model_dump(exclude_unset=True) == {"method": meant}


def test_mlem_with_subsets_is_refused():
    with pytest.raises(InputError, match="mlem is osem with subsets 1") as refused:
        parse_job({"method": {"name": "mlem", "subsets": 8}})
    assert refused.value.field == "method.subsets"


def test_an_alias_on_the_command_line_keeps_the_parameters_in_the_job_file(tmp_path):
    (file := tmp_path / "job.json").write_text(
        json.dumps({"method": {"name": "fbp", "filter": "hann"}})
    )
    assert build_job(file, "fdk", [], None).method.filter == "hann"
