"""The ways to evolve a state, for `method=`. `plan` chooses and sizes one for a question."""

from jaxdyn.methods.exact import Exact
from jaxdyn.methods.free_fermions import FreeFermions
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.methods.tensor import Tensor

__all__ = ["Exact", "FreeFermions", "LightCone", "Tensor"]
