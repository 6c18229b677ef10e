"""What the interpreter would hide: races between programs, stray accesses, and the cost in launches and traffic."""

import collections
import random

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from triton.runtime.interpreter import interpreter_builder

import ctv_torch as ctv
from ctv_torch.backends.recurrence import Denoising
from ctv_torch.backends.triton import iterations, launch
from ctv_torch.backends.triton.kernels import KERNELS
from tests.helpers import layer_results, weight_map

pytestmark = pytest.mark.usefixtures("unchecked")
GUARD, MARGIN = 1e30, 256
Access = collections.namedtuple("Access", "program stores addresses")


@pytest.fixture
def accesses(monkeypatch):
    """For each launch, every load and store."""
    record, original = [], launch.launch

    def watch(name, mask_at):
        def watched(pointers, *arguments, **options):
            addresses = pointers.data[arguments[mask_at].data.astype(bool).reshape(pointers.data.shape)]
            record[-1].append(Access(interpreter_builder.grid_idx[0], name.endswith("store"), addresses))
            return method(pointers, *arguments, **options)

        method = getattr(interpreter_builder, name)
        monkeypatch.setattr(interpreter_builder, name, watched)

    watch("create_masked_load", 0)
    watch("create_masked_store", 1)
    monkeypatch.setattr(launch, "launch", lambda *a, **k: record.append([]) or original(*a, **k))
    return record


def run_every_kernel():
    torch.manual_seed(0)
    image, results = torch.rand(1, 2, 13, 23), []
    for options in ({"solver": "fista", "learn": ("steps",)}, {"backward": "implicit", "learn": ()}):
        results += layer_results(image, weight_map(1, 13, 23), None, ["triton"], norm="l221", iterations=2, **options)[
            0
        ]
    image.requires_grad_()
    loss = ctv.nn.CTVLoss(norm="l221", backend="triton")(image)
    field = ctv.nn.NormProx(0.2, norm="l221", backend="triton")(ctv.gradient(image))
    return [*results, loss, field, *torch.autograd.grad(loss + field.square().sum(), image)]


def test_shuffled_programs_between_guards_give_identical_results(monkeypatch, launches):
    expected, original, set_index, order = run_every_kernel(), launch.launch, interpreter_builder.set_grid_idx, []

    def guarded(name, variant, planes, space, **buffers):
        order[:] = range(launch.program_count(planes, space))
        while order == sorted(order):
            generator.shuffle(order)
        # Names for the same memory must stay so.
        shared = {x.data_ptr(): x for x in buffers.values()}
        fenced = {key: torch.nn.functional.pad(x.flatten(), (MARGIN, MARGIN), value=GUARD) for key, x in shared.items()}
        inner = {key: fenced[x.data_ptr()][MARGIN:-MARGIN].view(x.shape) for key, x in buffers.items()}
        original(name, variant, planes, space, **inner)
        for key, x in shared.items():
            assert (fenced[key][:MARGIN] == GUARD).all()
            assert (fenced[key][-MARGIN:] == GUARD).all()
            x.data.copy_(fenced[key][MARGIN:-MARGIN].view(x.shape))

    generator = random.Random(0)
    monkeypatch.setattr(launch, "launch", guarded)
    monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda x, y, z: set_index(order[x], y, z))
    assert all(map(torch.equal, run_every_kernel(), expected))
    assert set(launches) == set(KERNELS)


def test_no_program_touches_what_another_stores_and_loads_are_coalesced(accesses):
    run_every_kernel()
    for launched in accesses:
        for program in range(3):
            stored = np.concatenate([x.addresses for x in launched if x.stores and x.program == program])
            assert not np.isin(stored, np.concatenate([x.addresses for x in launched if x.program != program])).any()
        assert all(np.ptp(x.addresses) < 128 * 4 for x in launched if x.addresses.size)


@pytest.mark.parametrize(("solver", "most"), [("pdhg", 11), ("fista", 13)])
def test_floats_moved_for_each_value_and_iteration(solver, most, accesses):
    """A value that a neighbouring pixel loads too is counted once."""
    image = torch.rand(1, 3, 16, 16)
    with torch.no_grad():
        ctv.nn.CTVDenoiser(iterations=1, solver=solver, backend="triton")(image)
    sides = [[x.addresses for x in launched if x.stores == side] for launched in accesses for side in (False, True)]
    assert round(sum(len(np.unique(np.concatenate(side))) for side in sides) / image.numel()) == most


def test_launches_for_each_iteration(launches):
    layer = ctv.nn.CTVDenoiser(norm="l221", iterations=4, learn=("weight", "steps"), backend="triton")
    result = layer(torch.rand(1, 1, 5, 7))
    assert len(launches) == 2 * 4
    result.sum().backward()
    assert len(launches) == 6 * 4


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += not operation.is_view
        return operation(*arguments, **(options or {}))


def test_operations_in_an_iteration_of_the_torch_back_end():
    counts, image = [], torch.rand(2, 3, 8, 8, requires_grad=True)
    for layer in [ctv.nn.CTVDenoiser(iterations=count, backend="torch") for count in (4, 5)]:
        with Operations() as operations:
            layer(image)
        counts.append(operations.count)
    assert counts[1] - counts[0] <= 90


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_the_launches_never_read_a_value_on_the_host(backward, monkeypatch):
    """Tensors on the meta device have no values."""
    monkeypatch.setattr(launch, "launch", lambda *a, **k: None)
    data, weight, steps = (torch.empty(shape, device="meta") for shape in [(2, 3, 5, 7), (2, 1, 5, 7), (4, 4)])
    problem = Denoising(data, weight, steps, "s1", "WeightedNorm", 0.0, "projected", (1.0, 1.0), None)
    image, dual = iterations.iterate(problem, True)
    arguments = (data, True) if backward == "unrolled" else (image, dual, data)
    by_data, by_weight, *_ = getattr(iterations, f"{backward}_backward")(problem, *arguments)
    assert (by_data.shape, by_weight.shape) == (data.shape, weight.shape)
