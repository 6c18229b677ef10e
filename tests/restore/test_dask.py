"""Dask arrays give lazy results, which are like those of the whole array."""

import weakref

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import ctv_torch as ctv
from tests.helpers import photograph, rms

NOISY = photograph(300, 280, noise=0.1).clamp(0, 1)[0].permute(1, 2, 0).contiguous().numpy()
#: Alone, its quiet half would get another weight and another scale.
UNEVEN = np.concatenate([NOISY, 0.5 + 0.05 * NOISY])


def refuse(*graph, **options):
    raise AssertionError("Something was computed.")


@pytest.mark.parametrize(
    ("image", "chunks", "options"),
    [
        (NOISY, (150, 140, 3), {"weight": 0.3}),
        (NOISY, (37, 200, 1), {"weight": 0.05, "data_range": 1}),
        (UNEVEN, (300, -1, -1), {}),
        (255 * UNEVEN, (300, -1, -1), {"weight": 25}),
        ((65535 * NOISY[..., 0]).astype(np.uint16), 150, {"weight": 0.1}),
        (NOISY, (150, 140, 3), {"weight": np.tile(np.linspace(0, 0.1, 280), (300, 1))}),
        (NOISY.reshape(10, 30, 280, 3), (4, -1, -1, -1), {"weight": np.linspace(0, 0.2, 10)}),
        (NOISY[..., 0].reshape(300, 14, 20), (150, -1, -1), {"weight": 0.1, "spatial_dims": 3}),
    ],
    ids=["large weight", "small chunks", "automatic", "scale", "integers", "map", "batch", "volume"],
)
def test_the_result_is_lazy_and_has_no_seams(image, chunks, options):
    lazy = da.from_array(image, chunks)
    with dask.config.set(scheduler=refuse):
        result = ctv.denoise(lazy, **options)
    assert (result.chunks, result.dtype) == (lazy.chunks, lazy.dtype)
    np.testing.assert_allclose(result.compute(), ctv.denoise(image, **options), atol=0.01 * image.max())


def test_deblurring():
    result = ctv.deblur(da.from_array(NOISY[:, :30], (150, -1, -1)), np.eye(3), 0.05).compute()
    assert rms(result, ctv.deblur(NOISY[:, :30], np.eye(3), 0.05)) < 1.5e-3


def test_a_global_norm_refuses_chunks():
    with pytest.raises(ValueError, match="can't be tiled"):
        ctv.denoise(da.from_array(NOISY, (150, -1, -1)), 0.1, norm="l212_dpc")


def test_a_survey_does_not_hold_the_whole_array():
    alive, counts = weakref.WeakValueDictionary(), []

    def load(block_id=None):
        alive[len(counts)] = chunk = np.random.default_rng(block_id).random((512, 512), np.float32)
        counts.append(len(alive))
        return chunk

    lazy = da.map_blocks(load, chunks=((512,) * 40, (512,)), meta=np.empty((0, 0), np.float32))
    assert ctv.denoise(lazy, 0.01).std().compute(scheduler="synchronous") < 0.29
    assert max(counts) < 15


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_of_two_processes():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        lazy = da.from_array(UNEVEN, (150, 140, 3))
        for image in (lazy, lazy.persist()):
            np.testing.assert_allclose(ctv.denoise(image).compute(), ctv.denoise(UNEVEN), atol=0.01)
        assert all(client.run(lambda: "ctv_torch.solvers.driver" in __import__("sys").modules).values())
