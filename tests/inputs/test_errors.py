import numpy as np
import pytest
import torch
from PIL import Image

import ctv_torch as ctv

IMAGE = torch.rand(3, 8, 9)
SHARED = [
    ({"image": IMAGE * torch.nan}, ValueError, "image contains NaN"),
    ({"image": IMAGE / 0}, ValueError, "image contains NaN or infinite"),
    ({"image": torch.zeros(3, 0, 9)}, ValueError, "image is empty"),
    ({"image": torch.zeros(0, 3, 8, 9)}, ValueError, "image is empty"),
    ({"image": torch.zeros(8)}, ValueError, "spatial_dims=2"),
    ({"image": torch.zeros(1, 1, 2, 2, 2)}, ValueError, "spatial_dims=2"),
    ({"image": torch.zeros(8, 9, 3)}, ValueError, "channels-first. Pass channel_axis=-1"),
    ({"image": np.zeros((3, 8, 9))}, ValueError, "channels-last. Pass channel_axis=0"),
    ({"image": np.zeros((8, 9), np.int32)}, TypeError, r"int32.*astype\('float32'\)"),
    ({"image": np.zeros((8, 9), bool)}, TypeError, "dtype bool"),
    ({"image": IMAGE.long()}, TypeError, r"int64.*image.float\(\)"),
    ({"image": [[0.0, 1.0]]}, TypeError, "not list"),
    ({"image": np.ma.masked_less(np.eye(5), 1)}, ValueError, "masked"),
    ({"image": Image.new("P", (5, 5))}, ValueError, r"convert\('RGB'\)"),
    ({"weight": -0.1}, ValueError, "weight must be finite and not negative"),
    ({"weight": float("nan")}, ValueError, "weight must be finite"),
    ({"weight": float("inf")}, ValueError, "weight must be finite"),
    ({"weight": -torch.eye(8, 9)}, ValueError, "weight must be finite and not negative"),
    ({"weight": torch.ones(3)}, ValueError, r"weight has shape \(3,\).*\(8, 9\)"),
    ({"weight": torch.ones(3, 8, 9)}, ValueError, "weight has shape"),
    ({"weight": "0.1"}, TypeError, "weight must be a number"),
    ({"weight": torch.ones(8, 9), "norm": "l112_dpc"}, ValueError, "weight is a map"),
    ({"norm": "tv"}, ValueError, "norm must be one of .*'s1'"),
    ({"channel_axis": 3}, ValueError, "channel_axis=3 is out of range"),
    ({"channel_axis": "last"}, ValueError, "channel_axis must be"),
    ({"spatial_dims": 5}, ValueError, "spatial_dims must be 1, 2, 3 or 4"),
    ({"spacing": 0}, ValueError, "spacing must be finite and positive"),
]
SOLVING = [
    ({"solver": "newton"}, ValueError, "solver must be one of .*'fista'"),
    ({"backend": "cuda"}, ValueError, "backend must be one of .*'fused'"),
    ({"backward": "exact"}, ValueError, "backward must be one of .*'implicit'"),
    ({"backend": "fused", "operator": "wavelet"}, ValueError, "no kernel for .*wavelet.*Pass backend='auto'"),
    ({"tol": -1}, ValueError, "tol must be"),
    ({"max_iter": -1}, ValueError, "max_iter must be at least 0"),
    ({"max_iter": 1.5}, TypeError, "max_iter must be an integer"),
    ({"data_range": 0}, ValueError, "data_range must be finite and positive"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), SHARED + SOLVING)
def test_denoise_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        ctv.denoise(**{"image": IMAGE, "weight": 0.1} | arguments)


@pytest.mark.parametrize(("arguments", "error", "message"), SHARED)
def test_total_variation_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        ctv.total_variation(**{"image": IMAGE} | arguments)
