"""An OpenID provider from the package oidc-provider-mock, on loopback."""

import logging
import re
import threading
import time
import warnings
from contextlib import contextmanager
from urllib.parse import parse_qsl, urlsplit

import httpx

CLIENT = "tomoserve"


@contextmanager
def serving(app):
    """The URL of a WSGI application, which runs in a thread."""
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


class Provider:
    """`key` is its signing key, with which `token` signs any claims."""

    def __init__(self):
        import flask
        from joserfc.jwk import RSAKey

        self.url, self.away, self._challenges = "", False, set()
        self.key = RSAKey.generate_key(2048, auto_kid=True)
        with warnings.catch_warnings(action="ignore"):
            import oidc_provider_mock

            self.app = oidc_provider_mock.app(require_nonce=True)
        self.app.before_request(lambda: self._before(flask.request))
        self.app.after_request(self._after)

    def _before(self, request):
        """The package does not check PKCE itself."""
        from authlib.oauth2.rfc7636 import create_s256_code_challenge
        from oidc_provider_mock._storage import storage

        storage.jwk = type(storage.jwk).import_key(self.key.as_dict(private=True))
        if self.away:
            return "", 502
        if request.args.get("code_challenge_method") == "S256":
            self._challenges.add(request.args["code_challenge"])
        if request.path == "/oauth2/token":
            verifier = request.form.get("code_verifier", "")
            if create_s256_code_challenge(verifier) not in self._challenges:
                return {"error": "invalid_grant"}, 400
        return None

    def _after(self, response):
        if response.mimetype == "text/html":  # Its pages take a style sheet from the internet.
            response.set_data(re.sub(rb"<link[^>]*>", b"", response.get_data()))
        return response

    def settings(self, **more):
        return {"issuer": self.url, "client_id": CLIENT, "client_secret": "secret", **more}

    def claims(self, subject, **changed):
        now = int(time.time())
        claims = {"iss": self.url, "aud": CLIENT, "sub": subject, "iat": now, "exp": now + 3600}
        return {name: value for name, value in (claims | changed).items() if value is not None}

    def token(self, subject, **changed):
        from joserfc import jwt

        header = {"alg": "RS256", "kid": self.key.kid}
        return jwt.encode(header, self.claims(subject, **changed), self.key)

    def add_user(self, subject, **claims):
        httpx.put(f"{self.url}/users/{subject}", json=claims, trust_env=False).raise_for_status()

    def authorize(self, url, subject):
        """What the provider sends back to the page, once `subject` has signed in at `url`."""
        assert url.startswith(f"{self.url}/")
        answer = httpx.post(url, data={"sub": subject}, trust_env=False)
        return dict(parse_qsl(urlsplit(answer.headers["location"]).query))


@contextmanager
def openid_provider():
    provider = Provider()
    with serving(provider.app) as provider.url:
        yield provider
