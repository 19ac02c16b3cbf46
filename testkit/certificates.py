"""Certificate authorities and certificates for tests, made by the program openssl."""

import shutil
import subprocess

import pytest


class Authority:
    """A new authority, whose files lie in `folder`."""

    def __init__(self, folder, name):
        if not shutil.which("openssl"):
            pytest.skip("openssl is absent")
        self._folder, self._name = folder, name
        self.file, self._key = self._make(name, "-addext", "keyUsage=keyCertSign")

    def _make(self, name, *options):
        cert, key = (str(self._folder / f"{self._name}-{name}.{end}") for end in ("crt", "key"))
        command = "openssl req -x509 -nodes -days 2 -newkey rsa:2048"
        files = ["-subj", f"/CN={name}", "-out", cert, "-keyout", key]
        subprocess.run([*command.split(), *files, *options], check=True, capture_output=True)
        return cert, key

    def issue(self, name):
        """The settings of an end that is called `name` or 127.0.0.1, and trusts this authority."""
        cert, key = self._make(
            name,
            *("-CA", self.file, "-CAkey", self._key, "-addext", "basicConstraints=CA:FALSE"),
            *("-addext", f"subjectAltName=DNS:{name},IP:127.0.0.1"),
        )
        return {"ca_file": self.file, "cert_file": cert, "key_file": key}
