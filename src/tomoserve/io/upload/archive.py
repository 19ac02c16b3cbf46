"""Files that hold other files."""

from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload import gzipped, tar, zip
from tomoserve.io.upload.files import File


def is_archive(file: File) -> bool:
    return zip.is_zip(file) or tar.is_tar(file) or gzipped.is_packed_image(file)


def members(file: File, limits: ReadLimits) -> list[File]:
    """The files that an archive holds, in natural order."""
    if zip.is_zip(file):
        return zip.members(file, limits)
    return tar.members(file, limits) if tar.is_tar(file) else [gzipped.unpacked(file, limits)]
