"""Collaborative total variation for PyTorch. Names are imported on first use, so importing the package is instant."""

import importlib
from typing import TYPE_CHECKING

from ctv_torch import catalogue, process  # noqa: F401  The second notes the process now, before any fork.

if TYPE_CHECKING:
    from ctv_torch import flows, manifolds, models, nn, operators
    from ctv_torch import integrations as integrations
    from ctv_torch import io as io
    from ctv_torch import training as training
    from ctv_torch.catalogue import *  # noqa: F403
    from ctv_torch.fidelities.base import Fidelity
    from ctv_torch.fidelities.hilbert import Hilbert
    from ctv_torch.noise.public import NoiseModel
    from ctv_torch.norms.base import Norm
    from ctv_torch.norms.names import NORMS
    from ctv_torch.norms.table import get_norm
    from ctv_torch.operators.grid import divergence, gradient
    from ctv_torch.problem.terms import Term
    from ctv_torch.restore.choose import choose_weight
    from ctv_torch.restore.deblur import deblur
    from ctv_torch.restore.decompose import Decomposition, decompose
    from ctv_torch.restore.denoise import denoise
    from ctv_torch.restore.inpaint import inpaint
    from ctv_torch.restore.measure import estimate_noise, fit_noise, total_variation
    from ctv_torch.restore.meyer import g_norm, project_g_ball
    from ctv_torch.restore.reconstruct import reconstruct
    from ctv_torch.restore.scale_space import inverse_scale_space
    from ctv_torch.solvers.driver import ConvergenceWarning
    from ctv_torch.solvers.plan import Plan
    from ctv_torch.solvers.problem import Problem
    from ctv_torch.solvers.solve import Solution, solve

__version__ = "0.1.0"

__all__ = [
    "NORMS",
    "ConvergenceWarning",
    "Decomposition",
    "Fidelity",
    "Hilbert",
    "NoiseModel",
    "Norm",
    "Plan",
    "Problem",
    "Solution",
    "Term",
    "choose_weight",
    "deblur",
    "decompose",
    "denoise",
    "divergence",
    "estimate_noise",
    "fit_noise",
    "flows",
    "g_norm",
    "get_norm",
    "gradient",
    "inpaint",
    "inverse_scale_space",
    "manifolds",
    "models",
    "nn",
    "operators",
    "project_g_ball",
    "reconstruct",
    "solve",
    "total_variation",
]
__all__ += catalogue.__all__

_HOMES = {
    "Decomposition": "restore.decompose",
    "Fidelity": "fidelities.base",
    "Hilbert": "fidelities.hilbert",
    "Norm": "norms.base",
    "Plan": "solvers.plan",
    "Term": "problem.terms",
    "decompose": "restore.decompose",
    "g_norm": "restore.meyer",
    "project_g_ball": "restore.meyer",
    "inverse_scale_space": "restore.scale_space",
    "NORMS": "norms.names",
    "ConvergenceWarning": "solvers.driver",
    "Problem": "solvers.problem",
    "Solution": "solvers.solve",
    "choose_weight": "restore.choose",
    "deblur": "restore.deblur",
    "estimate_noise": "restore.measure",
    "fit_noise": "restore.measure",
    "NoiseModel": "noise.public",
    "inpaint": "restore.inpaint",
    "reconstruct": "restore.reconstruct",
    "denoise": "restore.denoise",
    "divergence": "operators.grid",
    "get_norm": "norms.table",
    "gradient": "operators.grid",
    "solve": "solvers.solve",
    "total_variation": "restore.measure",
}
for _entry in (*catalogue.FIDELITIES.values(), *catalogue.REGULARIZERS.values()):
    _HOMES[_entry.home.split(":")[1]] = _entry.home.split(":")[0]

if not TYPE_CHECKING:  # A type checker should report a misspelt name, not accept it as dynamic.

    def __getattr__(name: str) -> object:
        # `import *` leaves these out: two need extras, and `io` would hide the standard library's.
        if name not in (*__all__, "integrations", "io", "training"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
