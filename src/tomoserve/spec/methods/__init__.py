"""One module a method. A new method is added to `AnyMethod`."""

from typing import Annotated, get_args

from pydantic import Field

from tomoserve.spec.base import Method
from tomoserve.spec.methods.cgls import Cgls
from tomoserve.spec.methods.cl import Cl
from tomoserve.spec.methods.ct4d import Ct4d
from tomoserve.spec.methods.denoise import Denoise
from tomoserve.spec.methods.fbp import Fbp
from tomoserve.spec.methods.mar import Mar
from tomoserve.spec.methods.osem import Osem
from tomoserve.spec.methods.project import Project
from tomoserve.spec.methods.sirt import Sirt
from tomoserve.spec.methods.sr import Sr
from tomoserve.spec.methods.tv import Tv

AnyMethod = Annotated[
    Fbp | Osem | Sirt | Cgls | Tv | Cl | Mar | Sr | Ct4d | Project | Denoise,
    Field(discriminator="name"),
]
METHODS: dict[str, type[Method]] = {
    method.model_fields["name"].default: method for method in get_args(get_args(AnyMethod)[0])
}
