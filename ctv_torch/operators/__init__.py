"""Linear maps on batches `(B, C, *space)`, each with an adjoint and a bound on its norm.

Pass one as `operator`, to be measured by the norm, or as `forward`, to model the data.
"""

from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.mask import Mask
from ctv_torch.operators.nonlocal_gradient import NonlocalGradient
from ctv_torch.operators.structure import StructureTensor

__all__ = ["Blur", "Gradient", "Mask", "NonlocalGradient", "Operator", "StructureTensor"]
