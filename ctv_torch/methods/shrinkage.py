"""Denoising with an operator whose rows are orthonormal, such as a wavelet transform: one prox gives the result."""

from ctv_torch.methods.base import EUCLIDEAN, NO_BOUNDS, ORTHONORMAL, STRONGLY_CONVEX, ClosedForm, Start, State


class Shrinkage(ClosedForm):
    """The dual variable is the prox of the conjugate at `K data`."""

    name, solvers, needs = "shrinkage", ("auto",), (ORTHONORMAL, *STRONGLY_CONVEX, EUCLIDEAN, NO_BOUNDS)

    def start(self, at: Start | None = None) -> State:
        energy, (penalty,) = self.energy, self.energy.penalties
        duals = (penalty.conjugate_prox(penalty.argument([energy.data]), penalty.weight.new_ones(())),)
        image = energy.best_image(energy.adjoint(duals)[0])
        return State(image, image, duals)
