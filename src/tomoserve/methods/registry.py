"""The methods. A new one is added to `AnyMethod`."""

from typing import Annotated, get_args

from pydantic import Field

from tomoserve.methods.cgls.parameters import Cgls
from tomoserve.methods.cl.parameters import Cl
from tomoserve.methods.ct4d.parameters import Ct4d
from tomoserve.methods.denoise.parameters import Denoise
from tomoserve.methods.fbp.parameters import Fbp
from tomoserve.methods.mar.parameters import Mar
from tomoserve.methods.osem.parameters import Osem
from tomoserve.methods.project.parameters import Project
from tomoserve.methods.sirt.parameters import Sirt
from tomoserve.methods.sr.parameters import Sr
from tomoserve.methods.tv.parameters import Tv
from tomoserve.spec.base import Method

AnyMethod = Annotated[
    Fbp | Osem | Sirt | Cgls | Tv | Cl | Mar | Sr | Ct4d | Project | Denoise,
    Field(discriminator="name"),
]
METHODS: dict[str, type[Method]] = {
    method.model_fields["name"].default: method for method in get_args(get_args(AnyMethod)[0])
}
