"""From a name to its norm."""

import copyreg
import math
import re

from ctv_torch.inputs.checks import check_choice
from ctv_torch.norms.base import Norm
from ctv_torch.norms.mixed import ChannelTotalsNorm, MixedNorm
from ctv_torch.norms.names import ALIASES, NORMS
from ctv_torch.norms.schatten import SchattenNorm
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE


def _build(name: str) -> Norm:
    exponents = [math.inf if text == "inf" else float(text) for text in re.findall(r"inf|\d", name)]
    if name.startswith("s"):
        return SchattenNorm(name, exponents[0])
    if name.endswith("_dpc"):
        return ChannelTotalsNorm(name, exponents[0])
    return MixedNorm(name, exponents[0], exponents[1], DERIVATIVE if name.endswith("_dcp") else CHANNEL)


NORM_TABLE = {name: _build(name) for name in NORMS}
for _name, _formulas in PIXEL_NORMS.items():
    NORM_TABLE[_name]._formulas = _formulas
for _name, _of_channel in (("l112_dpc", "l111"), ("l212_dpc", "l211_dcp")):
    NORM_TABLE[_name]._channel_formulas = PIXEL_NORMS[_of_channel]
NORM_TABLE.update({alias: NORM_TABLE[name] for alias, name in ALIASES.items()})


def get_norm(name: str | Norm) -> Norm:
    """Return the norm with this name or alias. It acts on Jacobians of shape `(B, C, D, *space)`.

    A name is `l` and three exponents, applied in the order colour, derivative, pixel. The suffix `_dcp` means
    derivative, colour, pixel, and `_dpc` means derivative, pixel, colour. `s1` and `sinf` are Schatten norms.
    """
    return name if isinstance(name, Norm) else NORM_TABLE[check_choice("norm", name, NORM_TABLE)]


for _kind in {type(norm) for norm in NORM_TABLE.values()}:  # A pickle or a copy of a norm is only its name.
    copyreg.pickle(_kind, lambda norm: (get_norm, (norm.name,)))
