"""The per-pixel formulas need nothing but the primitives: here tensors run the code that the kernels are made of."""

import pytest
import torch

import ctv_torch as ctv
from ctv_torch.pixelwise.channels import Channels, Components
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.tensors import Tensors
from ctv_torch.pixelwise.values import Value


class Plain(Tensors):
    """Only the primitives, without the shortcuts that tensors have."""

    def value(self, raw, tangent=None):
        return Value(self, raw, tangent)

    def literal(self, number):
        return torch.tensor(number, dtype=torch.float64)


@pytest.mark.parametrize("name", PIXEL_NORMS)
@pytest.mark.parametrize(("channels", "derivatives"), [(3, 2), (3, 3), (2, 3)])
def test_values_projections_and_tangents_match_the_norm_and_finite_differences(name, channels, derivatives):
    a = torch.randn(1, channels, derivatives, 40, dtype=torch.float64) * torch.logspace(-1.5, 0.5, 40)
    target, direction, norm = Plain(a), torch.randn_like(a), ctv.get_norm(name)

    def row(c):
        return Components(target.value(a[0, c, d], target.value(direction[0, c, d])) for d in range(derivatives))

    def stacked(jacobian, part):
        return torch.stack([torch.stack([part(entry).raw for entry in row]) for row in jacobian.unrolled()])[None]

    jacobian = Channels(target, channels, row)
    projected = PIXEL_NORMS[name].project(jacobian, target.constant(0.5))
    ahead, behind = (norm.project_dual(a + step * direction, 0.5) for step in (1e-6, -1e-6))
    torch.testing.assert_close(PIXEL_NORMS[name].value(jacobian).raw, norm.value(a)[0, 0])
    torch.testing.assert_close(stacked(projected, Value.fixed), norm.project_dual(a, 0.5))
    torch.testing.assert_close(stacked(projected, Value.derivative), (ahead - behind) / 2e-6, rtol=0, atol=1e-5)
