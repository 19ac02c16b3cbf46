"""The OpenAPI document is true, and none of its routes lets a stranger in."""

import re

import pytest

from testkit.fuzz.contract import fuzz, stock
from testkit.rest import FBP, body, connect, disc_scan, post_form, problem
from tomoserve.service.access.keys import Keys

OPEN = {"GET /healthz", "GET /readyz", "POST /v1/session", "DELETE /v1/session"}
OPEN |= {"GET /v1/session/provider", "POST /v1/session/provider", "POST /v1/session/code"}


@pytest.fixture(scope="module")
def owned(locked):
    """An owner's client, and the values that make each path name something of theirs."""
    with connect(locked.url, Keys(locked.data_dir).create("owner")[1]) as owner:
        yield owner, stock(owner)


@pytest.fixture(scope="module")
def personal(locked, provider):
    """As `owned`, for a person who has the name of that key's owner."""
    with connect(locked.url, provider.token("owner")) as person:
        yield person, stock(person)


def operations(client):
    for path, methods in body(client.get("/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path, operation


def filled(path, owned):
    path = re.sub(r"(jobs|datasets)/{id}", r"\1/{\1}", path)
    return path.format(index=0, frames=1, name="fbp", preset="any", peer="any", **owned)


def test_every_route_but_the_probes_and_sign_in_needs_a_key_or_token(locked, owned, provider):
    revoked, secret = Keys(locked.data_dir).create("owner")
    Keys(locked.data_dir).revoke(revoked.id)
    faults = ({"exp": 1}, {"iss": "https://other.example"}, {"aud": "other"})
    unsigned = provider.token("owner").rpartition(".")[0] + "."
    for key in (None, secret, unsigned, *(provider.token("owner", **one) for one in faults)):
        with connect(locked.url, key) as stranger:
            opened = set()
            for method, path, operation in operations(stranger):
                if operation.get("security") == []:
                    opened.add(f"{method} {path}")
                else:
                    problem(stranger.request(method, filled(path, owned[1])), 401)
            assert opened == OPEN


@pytest.mark.parametrize("holder", ["owned", "personal"])
@pytest.mark.parametrize("by_key", [True, False])
def test_no_route_shows_or_changes_what_another_owner_has(
    request, sign_up, provider, holder, by_key
):
    (owner, values), other = request.getfixturevalue(holder), sign_up("other")
    if not by_key:
        other.headers["Authorization"] = f"Bearer {provider.token('Owner')}"
    for method, path, _ in operations(other):
        url, names_theirs = filled(path, values), re.search("{(id|study)}", path)
        if method == "GET":
            assert owner.get(url).status_code == 200, path
        elif not names_theirs:
            continue
        response = other.request(method, url, json={"peer": "pacs"} if method == "POST" else None)
        assert not any(value in response.text for value in values.values()), path
        if "{id}" in path:
            problem(response, 404)
        elif names_theirs:  # A DICOMweb search finds nothing, and a store takes no JSON.
            assert response.status_code in (204, 404, 415) or response.json() == [], path
    for theirs in (values["jobs"], values["datasets"]):
        job = {"method": {"name": "denoise"}, "inputs": {"volume": theirs}}
        assert problem(other.post("/v1/jobs", json=job), 422)["field"] == "inputs.volume"
    assert body(owner.get(f"/v1/jobs/{values['jobs']}"))["state"] == "succeeded"
    body(owner.get(f"/v1/datasets/{values['datasets']}"))


def test_an_idempotency_key_belongs_to_its_owner(owned, sign_up):
    answers = [
        body(post_form(client, FBP, disc_scan(), headers={"Idempotency-Key": "same"}), 202)
        for client in (owned[0], sign_up("other"))
    ]
    assert answers[0]["id"] != answers[1]["id"]


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_or_schema_breach(owned, tmp_path):
    done = fuzz(*owned, tmp_path, examples=3, phases="fuzzing", seed=1, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
