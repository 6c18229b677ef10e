"""The methods, fastest first. A plan takes the first one that answers to the solver's name and whose needs hold."""

from ctv_torch.methods.accelerated import AcceleratedPDHG
from ctv_torch.methods.admm import ADMM
from ctv_torch.methods.base import Method
from ctv_torch.methods.chambolle import SemiImplicit
from ctv_torch.methods.dualized import Dualized
from ctv_torch.methods.fista import FISTA
from ctv_torch.methods.hilbert import InHilbertSpace
from ctv_torch.methods.linear import LinearPDHG
from ctv_torch.methods.margin import Margin
from ctv_torch.methods.nested import Nested
from ctv_torch.methods.periodic import Periodic
from ctv_torch.methods.pointwise import Pointwise
from ctv_torch.methods.preconditioned import Preconditioned
from ctv_torch.methods.projected_gradient import ProjectedGradient
from ctv_torch.methods.shrinkage import Shrinkage

METHODS: tuple[type[Method], ...] = (
    Shrinkage,
    AcceleratedPDHG,
    LinearPDHG,
    FISTA,
    SemiImplicit,
    ProjectedGradient,
    InHilbertSpace,
    Pointwise,
    Margin,
    Periodic,
    Preconditioned,
    Nested,
    Dualized,
    ADMM,
)
SOLVERS = tuple(dict.fromkeys(solver for method in METHODS for solver in method.solvers))
