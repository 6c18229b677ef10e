import json

from ctv_torch.backends.cpu import denoising
from ctv_torch.cli import main

SMALL = ["benchmark", "--size", "9", "--batch", "1", "--device", "cpu"]


def test_each_back_end_is_timed_or_has_a_reason(capfd, monkeypatch):
    monkeypatch.setenv("CTV_TRITON", "0")
    assert main([*SMALL, "--norms", "l221", "l212_dpc", "--json"]) == 0
    rows = {(x["norm"], x["backend"]): x for x in json.loads(capfd.readouterr().out)["results"]}
    assert rows["l221", "fused"]["agrees"]
    assert rows["l221", "fused"]["with_backward_ms"] > 0
    assert rows["l212_dpc", "fused"]["agrees"]
    assert rows["l221", "triton"]["skipped"]


def test_a_back_end_that_disagrees_fails_the_command(capfd, monkeypatch):
    monkeypatch.setenv("CTV_TRITON", "0")
    monkeypatch.setattr(denoising, "iterate", lambda problem, with_dual: (problem.data.clone(), None))
    assert main([*SMALL, "--norms", "l221"]) == 1
    printed = capfd.readouterr()
    assert "WRONG" in printed.out
    assert printed.out.splitlines()[2].startswith("| Norm ")
    assert "the fused back end disagrees on norm l221" in printed.err
