"""Unrolled solvers with learned parts, and the files that store them."""

from ctv_torch.models.ctvnet import CTVNet
from ctv_torch.models.ctvnet2 import CTVNet2
from ctv_torch.models.deblurrer import UnrolledDeblurrer
from ctv_torch.models.store import PRETRAINED, load, save
from ctv_torch.models.tuned import TunedCTV
from ctv_torch.models.weight_map import WeightMapCTV

__all__ = ["PRETRAINED", "CTVNet", "CTVNet2", "TunedCTV", "UnrolledDeblurrer", "WeightMapCTV", "load", "save"]
