"""TLS for both protocols and both ends. Python's defaults give version 1.2 or later."""

import ssl
from typing import Any

from tomoserve.errors import TomoserveError
from tomoserve.service.bridges.config import Certificates
from tomoserve.service.bridges.links.errors import PeerError

_WRONG_NAME = (62, 64)  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and _IP_ADDRESS_MISMATCH
_OUT_OF_DATE = (9, 10)  # X509_V_ERR_CERT_NOT_YET_VALID and _CERT_HAS_EXPIRED


def _context(files: Certificates, purpose: ssl.Purpose) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(purpose, cafile=files.ca_file)
    except OSError:
        raise TomoserveError("a ca_file that cannot be read as PEM") from None
    # So that a ca_file may hold an intermediate authority, or the other end's own certificate.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if files.cert_file:
        try:
            password = files.key_password.get_secret_value()
            context.load_cert_chain(files.cert_file, files.key_file, password)
        except OSError:
            raise TomoserveError(
                "a cert_file that cannot be used; check that it is PEM, and its key_file and "
                "key_password"
            ) from None
    return context


def client_context(files: Certificates) -> ssl.SSLContext:
    """For calling a peer. The files are read anew each time, so a renewal needs no restart."""
    try:
        return _context(files, ssl.Purpose.SERVER_AUTH)
    except TomoserveError as error:
        raise PeerError(f"is set up with {error}", lasting=True) from None


def server_context(files: Certificates) -> ssl.SSLContext:
    """For the listener, which demands a certificate of its callers if it has a `ca_file`."""
    try:
        context = _context(files, ssl.Purpose.CLIENT_AUTH)
    except TomoserveError as error:
        raise TomoserveError(f"The listener has {error}.") from None
    if files.ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def names_in(certificate: dict[str, Any] | None) -> set[str]:
    """The common and the alternative names of a verified certificate, in lower case."""
    stated = certificate or {}
    subject = (pair for part in stated.get("subject", ()) for pair in part)
    common = [value for name, value in subject if name == "commonName"]
    return {name.lower() for name in (*common, *(v for _, v in stated.get("subjectAltName", ())))}


def diagnose(error: BaseException | None) -> PeerError | None:
    """What went wrong with TLS, if `error` or one of its causes says so."""
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    if isinstance(error, ssl.SSLCertVerificationError):
        fault = "is not trusted; set its ca_file"
        if error.verify_code in _WRONG_NAME:
            fault = "bears another name than the one that we call it by"
        elif error.verify_code in _OUT_OF_DATE:
            fault = "has expired or is not valid yet"
        return PeerError(f"has a certificate that {fault}", lasting=True)
    reason = getattr(error, "reason", None) or ""
    if "ALERT" in reason and "INTERNAL_ERROR" not in reason:
        return PeerError(
            "refused the TLS handshake; check that it trusts our cert_file", lasting=True
        )
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return PeerError("does not speak TLS on that port", lasting=True)
    return None
