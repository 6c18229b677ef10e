"""PDHG for denoising with Huber, where the primal and the dual problem are both strongly convex.

The data term has the modulus 1 and a penalty's conjugate `threshold / weight`. With steps in the inverse ratio of
those, the error falls geometrically, so a tight tolerance costs little more than a loose one. Chambolle and Pock give
this as their third algorithm.
"""

from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, STRONGLY_CONVEX, Need
from ctv_torch.methods.pointwise import Pointwise
from ctv_torch.methods.primal_dual import STEP_PRODUCT
from ctv_torch.problem.energy import Energy

SMOOTH = Need(
    "needs one regularizer, which is Huber",
    lambda energy: len(energy.penalties) == 1 and not energy.penalties[0].function.is_norm,
)


class LinearPDHG(Pointwise):
    """The steps need no balancing."""

    name, solvers, needs = "linear-pdhg", ("linear-pdhg",), (SMOOTH, *STRONGLY_CONVEX, EUCLIDEAN)
    first_balance, period = 1.0, 5

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        penalty, squared_norm = energy.penalties[0], energy.operators[0].norm_bound ** 2
        largest = penalty.weight.amax(tuple(range(1, penalty.weight.ndim)), keepdim=True).expand_as(self.scale)
        inverse_modulus = (largest / penalty.parameter).clamp(1e-9, 1e9)
        self.unit_steps = [(STEP_PRODUCT * inverse_modulus / squared_norm).sqrt()]
        self.stiffness = [self.unit_steps[0] * squared_norm]
