"""The formats. A new one is a module in this package, and a line here.

A module that reads has `recognises(file) -> bool` and `read(file, upload) -> list[Found]`, or
`read_all(files, upload)` where several files make one array. One that writes has
`write(data, path) -> list[str]`, which returns its warnings. Heavy imports go inside these.

A name that a file holds is resolved by `upload.follow`, and is never given to a library.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Format:
    """A format's name, its module, and the suffixes that choose it for writing."""

    name: str
    module_name: str
    suffixes: tuple[str, ...] = ()
    links: bool = False
    """Whether a file may keep its data in other files."""

    @property
    def module(self) -> ModuleType:
        return import_module(f"tomoserve.io.formats.{self.module_name}")


# In the order in which they are asked to recognise a file.
FORMATS = (
    Format("npy", "npy", (".npy",)),
    Format("mat", "matlab"),
    Format("h5", "hdf5", (".h5", ".hdf5"), links=True),
    Format("tiff", "images.tiff", (".tif", ".tiff")),
    Format("nifti", "volumes.nifti", (".nii", ".nii.gz"), links=True),
    Format("metaimage", "volumes.metaimage", links=True),
    Format("png", "images.png", (".png",)),
    Format("jpeg", "images.jpeg"),
    Format("bmp", "images.bmp"),
    Format("csv", "table"),
    Format("dicom", "volumes.dicom_zip", (".zip",)),
)
