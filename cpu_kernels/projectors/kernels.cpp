#include "kernels.h"

namespace ISA {

Projection slice_forward, slice_adjoint, cone_forward, cone_adjoint;
Backprojection slice_backproject, cone_backproject;
HelixBackprojection helix_backproject;
VectorProjection vector_forward, vector_adjoint;

extern const Kernels kernels = {slice_forward,     slice_adjoint,    cone_forward,     cone_adjoint,
                                slice_backproject, cone_backproject, helix_backproject,
                                vector_forward,    vector_adjoint};

}  // namespace ISA
