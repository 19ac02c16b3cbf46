"""Sign-in through an OpenID provider, without a browser."""

import base64
import json
import time

import pytest
from joserfc import jwt
from joserfc.jwk import OctKey, RSAKey

from testkit.openid import openid_provider
from testkit.rest import body, connect, problem
from testkit.service import wait_for
from tests.api.in_process import api_with
from tests.api.test_access import audit_entries
from tomoserve.errors import TomoserveError
from tomoserve.service.access.keys import Keys
from tomoserve.service.access.people import Oidc
from tomoserve.service.settings import load_settings

PAGE = "http://127.0.0.1/"
BASE = {"issuer": "https://id.example", "client_id": "ct"}


def ask(api, token):
    return api.get("/v1/session", headers={"Authorization": f"Bearer {token}"})


def unsigned(claims):
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts) + "."


def test_only_a_current_signed_token_for_this_service_is_admitted(locked, provider):
    claims, kid = provider.claims("Ab1"), provider.key.kid
    published = OctKey.import_key(provider.key.as_dict()["n"])
    refused = [
        (provider.token("Ab1", exp=int(time.time()) - 120), "expired"),
        (provider.token("Ab1", exp=None), "'exp'"),
        (provider.token("Ab1", nbf=int(time.time()) + 3600), "'nbf'"),
        (provider.token("Ab1", iss="https://other.example"), "another issuer"),
        (provider.token("Ab1", aud=["mail", "calendar"]), "another audience"),
        (provider.token("Ab1", aud=None), "another audience"),
        (provider.token(None), "'sub'"),
        (provider.token("Ab1", events={"logout": {}}), "neither"),
        (unsigned(claims), "not signed"),
        (provider.token("Ab1").rpartition(".")[0] + ".", "not signed"),
        (jwt.encode({"alg": "RS256", "kid": kid}, claims, RSAKey.generate_key()), "not signed"),
        (jwt.encode({"alg": "HS256", "kid": kid}, claims, published), "not signed"),
        *((text, "not signed") for text in ("a.b.c", "e30.e30.", "W10.W10.W10", "MQ.MQ.MQ")),
        ("opaque", "must be a signed JWT"),
    ]
    with connect(locked.url) as api:
        good = provider.token("Ab1", aud=["mail", "tomoserve"], preferred_username="physicist")
        assert body(ask(api, good)) == {"keys": True, "owner": "person:Ab1", "person": "physicist"}
        for token, reason in refused:
            assert reason in problem(ask(api, token), 401)["detail"], reason


def test_the_code_flow_gives_a_cookie_only_to_the_browser_that_began_it(locked, provider):
    provider.add_user("u7", email="seven@example.org")
    with connect(locked.url) as browser, connect(locked.url) as other:

        def begin(client):
            url = body(client.post("/v1/session/provider", json={"page": PAGE}))["url"]
            return {"page": PAGE, **provider.authorize(url, "u7")}

        answer = begin(browser)
        problem(other.post("/v1/session/code", json=answer), 401)
        stolen = {**begin(other), "code": begin(browser)["code"]}
        problem(other.post("/v1/session/code", json=stolen), 401)
        problem(other.get("/v1/session"), 401)
        answer = begin(browser)
        foreign = {"Origin": "http://127.0.0.1:1"}
        problem(browser.post("/v1/session/code", json=answer, headers=foreign), 403)
        body(browser.post("/v1/session/code", json=answer))
        problem(browser.post("/v1/session/code", json=answer), 401)
        assert body(browser.get("/v1/session"))["owner"] == "person:u7"
        problem(browser.get("/v1/jobs", headers=foreign), 403)
        body(browser.get("/v1/datasets"))
        browser.delete("/v1/session")
        problem(browser.get("/v1/session"), 401)

    def listed():
        entries = audit_entries(locked)
        return [e for e in entries if (e.get("subject"), e["action"]) == ("u7", "GET /v1/datasets")]

    [entry] = wait_for(listed)
    assert (entry["owner"], entry["person"], entry["key"]) == (
        "person:u7",
        "seven@example.org",
        None,
    )
    assert answer["code"] not in str(audit_entries(locked)) + locked.log.read_text()


GROUPS = {"owner_claim": "access.groups", "owners": {"CT-Physics": "Physics", "staff": "staff"}}


@pytest.mark.parametrize(
    ("settings", "claims", "owner"),
    [
        ({}, {"sub": "local"}, "person:local"),
        ({"owner_claim": "upn"}, {"upn": "Name@Example.org"}, "person:name@example.org"),
        ({"owner_claim": "upn"}, {"upn": "\u212aim"}, "person:\u212aim"),
        ({"owner_claim": "upn"}, {}, None),
        ({"owner_claim": "email"}, {"email": "a@example.org", "email_verified": False}, None),
        ({"owner_claim": "groups"}, {"groups": ["a", "b"]}, None),
        ({"owner_claim": "https://a.example/unit"}, {"https://a.example/unit": 7}, "person:7"),
        (GROUPS, {"access": {"groups": ["staff", "ct-physics"]}}, "physics"),
        (GROUPS, {"access": {"groups": "staff"}}, "staff"),
        (GROUPS, {"access": {"groups": ["physics"]}}, None),
        (GROUPS, {"access": "staff"}, None),
    ],
)
def test_a_claim_picks_the_owner(settings, claims, owner):
    oidc = Oidc(**BASE, **settings)
    person = oidc.person({"sub": "s", **claims})
    assert oidc.owner_of(person) == owner
    assert oidc.model_copy(update={"issuer": "https://new.example"}).owner_of(person) is None


def test_the_settings_take_variables_and_refuse_plain_http(monkeypatch, tmp_path):
    monkeypatch.setenv("TOMOSERVE_OIDC__CLIENT_ID", "4711")
    discovery = " https://id.example/realms/a/.well-known/openid-configuration"
    monkeypatch.setenv("TOMOSERVE_OIDC__ISSUER", discovery)
    settings = load_settings(data_dir=tmp_path, host="0.0.0.0")
    assert (settings.oidc.issuer, settings.oidc.client_id) == (
        "https://id.example/realms/a",
        "4711",
    )
    settings.check_address()
    monkeypatch.setenv("TOMOSERVE_OIDC__ISSUER", "http://id.example")
    with pytest.raises(TomoserveError, match=r"TOMOSERVE_OIDC__ISSUER.*https"):
        load_settings()


def test_an_outage_a_new_signing_key_and_a_person_without_an_owner(tmp_path, monkeypatch):
    monkeypatch.setattr("tomoserve_api.security.provider._PAUSE_S", -1)
    with openid_provider() as provider:
        oidc = provider.settings(owner_claim="groups", owners={"ct": "physics"}, audience="api")
        with api_with(data_dir=tmp_path, redis_url=f"unix://{tmp_path}/none", oidc=oidc) as api:
            problem(api.get("/v1/session"), 401)  # Locked, although there is no key.
            token, provider.away = provider.token("a", groups=["ct"], aud="api"), True
            assert "provider answers 502" in problem(ask(api, token), 503)["detail"]
            assert body(ask(api, Keys(tmp_path).create("bridge")[1]))["owner"] == "bridge"
            provider.away = False
            assert body(ask(api, token))["owner"] == "physics"
            problem(ask(api, provider.token("a", groups=["ct"])), 401)
            outsider = provider.token("b", groups=["mri"], aud="api")
            assert "'groups'" in problem(ask(api, outsider), 403)["detail"]

            provider.key = RSAKey.generate_key(auto_kid=True)
            renewed = provider.token("a", groups=["ct"], aud="api")
            body(ask(api, renewed))
            problem(ask(api, token), 401)
            monkeypatch.setattr("tomoserve_api.security.provider._FRESH_S", -1)
            provider.away = True
            body(ask(api, renewed))
