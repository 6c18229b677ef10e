"""Linear maps on batches `(B, C, *space)`, each with an adjoint and a bound on its norm.

Pass one as `operator`, to be measured by the norm, or as `forward`, to model the data.
"""

from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.guided import GuidedGradient
from ctv_torch.operators.mask import Mask
from ctv_torch.operators.nonlocal_gradient import NonlocalGradient
from ctv_torch.operators.structure import StructureTensor
from ctv_torch.operators.surface import LevelSetGradient, SurfaceGradient
from ctv_torch.operators.wavelet import Wavelet

__all__ = [
    "Blur",
    "Gradient",
    "GuidedGradient",
    "LevelSetGradient",
    "Mask",
    "NonlocalGradient",
    "Operator",
    "StructureTensor",
    "SurfaceGradient",
    "Wavelet",
]
