"""Writing multipart/related bodies, for STOW-RS requests and WADO-RS responses."""

import secrets

DICOM = "application/dicom"
DICOM_JSON = "application/dicom+json"


class Related:
    """The framing of one body whose parts are all of `part_type`."""

    tail = b"\r\n"

    def __init__(self, part_type: str) -> None:
        self._part_type, self._boundary = part_type, secrets.token_hex(16)
        self.content_type = f'multipart/related; type="{part_type}"; boundary={self._boundary}'
        self.end = f"--{self._boundary}--\r\n".encode()

    def head(self, length: int, syntax: str | None = None) -> bytes:
        """What goes before a part of `length` bytes. `tail` goes after it."""
        media_type = self._part_type + (f"; transfer-syntax={syntax}" if syntax else "")
        lines = f"--{self._boundary}", f"Content-Type: {media_type}", f"Content-Length: {length}"
        return "\r\n".join([*lines, "", ""]).encode()

    def part(self, content: bytes, syntax: str | None = None) -> bytes:
        return b"".join([self.head(len(content), syntax), content, self.tail])


class Single(Related):
    """A body that is its one part, with no framing."""

    tail = b""

    def __init__(self, part_type: str) -> None:
        self.content_type, self.end = part_type, b""

    def head(self, length: int, syntax: str | None = None) -> bytes:
        return b""
