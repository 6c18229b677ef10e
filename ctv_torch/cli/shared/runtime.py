"""Starting PyTorch as the flags say."""

import argparse

from ctv_torch.cli.shared.terminal import CommandError


def start_torch(options: argparse.Namespace) -> None:
    """Import PyTorch, set its threads, and refuse a device that it can't compute on."""
    import torch

    if options.threads:
        torch.set_num_threads(options.threads)
    try:
        torch.zeros(1, device=options.device or "cpu").item()
    except Exception as error:  # Each kind of device fails in its own way.
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise CommandError(f"--device {options.device}: PyTorch can't compute there ({cause})") from error
