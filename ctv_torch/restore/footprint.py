"""How much memory a solve takes. The figures are measured peaks, rounded up; `experiments/large.py` checks them."""

from torch import Tensor

from ctv_torch.operators.forward import ForwardOperator
from ctv_torch.problem.formulation import DATA_TERM_COPIES, TENSOR_COPIES, Formulation
from ctv_torch.solvers.plan import Options, choose


def copies_held(formulation: Formulation, options: Options, outline: Tensor, forward: ForwardOperator | None) -> float:
    """How many arrays of the image's size are held at once, counting the image as floats and the result."""
    energy, dims = formulation.sketch(outline, forward=forward), outline.ndim - 2
    choice = choose(energy, options.solver, options.backend)
    form = choice.method.kernel_form(energy)
    if choice.backend.name != "fused" or choice.backend.shortfall(choice.method, energy):
        plain = TENSOR_COPIES * dims + DATA_TERM_COPIES * (not form or energy.operators[0]._stencil is None)
    else:
        per_axis = 5 + 5 * (form == "prox") + (form == "momentum")
        plain = per_axis * dims + 10 * (formulation.color_space in ("lab", "cb"))
    return formulation.copies_held(plain) + choice.method.planes_held / outline.shape[1]
