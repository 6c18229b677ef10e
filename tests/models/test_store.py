import pickle

import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ctv_torch as ctv
from tests.helpers import perturbed
from tests.models.test_models import MODELS, NOISY, call


@pytest.fixture
def path(tmp_path):
    ctv.models.save(ctv.models.TunedCTV(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_whole(name, path):
    model, state = perturbed(MODELS[name]()).eval(), torch.get_rng_state()
    ctv.models.save(model, str(path))
    loaded = ctv.models.load(path)
    path.write_bytes(b"")
    assert (type(loaded), loaded.settings, loaded.training) == (type(model), model.settings, False)
    assert torch.equal(call(loaded, NOISY, 0.1), call(model, NOISY, 0.1))
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": "2"}, "format version 2.*Upgrade"),
        ({"format": "other"}, "didn't write it"),
        ({"architecture": "os.system"}, "architecture must be one of"),
        ({"settings": '{"iterations": 3}'}, "damaged"),
        ({"settings": '{"iterations": 1000000000000}'}, "damaged"),
        ({"settings": "[1"}, "damaged"),
    ],
)
def test_foreign_metadata_is_refused_in_one_line(path, change, message):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    path.write_bytes(safetensors.torch.save(ctv.models.TunedCTV().state_dict(), metadata | change))
    with pytest.raises(ValueError, match=f"model.safetensors: .*{message}.*$"):
        ctv.models.load(path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused(path, share):
    short = path.with_name("short")
    short.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="short: the file is truncated"):
        ctv.models.load(short)


def test_a_pickle_is_not_run(path):
    class Trap:
        def __reduce__(self):
            return path.unlink, ()

    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="not in safetensors format"):
        ctv.models.load(path)
    assert path.exists()


def test_unknown_names_and_models_are_refused(path):
    with pytest.raises(FileNotFoundError, match="The shipped models are ctvnet"):
        ctv.models.load("dncnn")
    with pytest.raises(TypeError, match="must be one of CTVNet"):
        ctv.models.save(torch.nn.Identity(), path)
