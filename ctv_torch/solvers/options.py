"""How to solve."""

from dataclasses import dataclass

from ctv_torch.inputs.checks import check_choice, check_count, check_number
from ctv_torch.solvers.backends import BACKENDS
from ctv_torch.solvers.steps import SOLVERS

BACKWARDS = ("implicit", "unrolled")
MAX_ITER = 20_000


@dataclass(frozen=True)
class Options:
    """The arguments of `denoise` with these names."""

    solver: str = "auto"
    tol: float = 1e-3
    max_iter: int = MAX_ITER
    data_range: float | None = None
    backward: str = "implicit"
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ("auto", "adaptive-pdhg", "splitting", *SOLVERS))
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_choice("backward", self.backward, BACKWARDS)
        check_choice("backend", self.backend, BACKENDS)
        if self.data_range is not None:
            check_number("data_range", self.data_range, positive=True)
