"""Each norm's formulas for the transposed matrix, in which channels and derivatives change places."""

from ctv_torch.pixelwise.projections import PIXEL_NORMS, PixelNorm

_SYMMETRIC = ("l111", "l221", "linfinf1", "s1", "sinf")
_PAIRS = [(x, x) for x in _SYMMETRIC] + [(x, f"{x}_dcp") for x in PIXEL_NORMS if f"{x}_dcp" in PIXEL_NORMS]
TRANSPOSES = {PIXEL_NORMS[x]: PIXEL_NORMS[y] for pair in _PAIRS for x, y in (pair, pair[::-1])}


def on_one_derivative(norm: PixelNorm) -> PixelNorm:
    """The cheapest norm that is the same on a signal, where each is the ℓ1, ℓ2 or ℓ∞ norm of the channels."""
    transposed = TRANSPOSES.get(norm)
    return norm if transposed is None else TRANSPOSES[transposed.on_one_channel or transposed]
