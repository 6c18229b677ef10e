"""The time of common calls, over that of another checkout. Make one with `git worktree add FOLDER COMMIT`."""

import statistics
from pathlib import Path

from experiments import common

CALLS = {
    "denoise(photograph, 0.1)": "ctv.denoise(photograph, 0.1)",
    "A layer's training step": "layer(batch).square().mean().backward()",
    "The same on the torch back end": "plain(batch).square().mean().backward()",
    "denoise, 64×64": "ctv.denoise(photograph[:64, :64], 0.1)",
    "denoise, l1": "ctv.denoise(photograph, 0.7, fidelity='l1')",
    "deblur, 256×256": "ctv.deblur(photograph[:256, :256], np.ones((5, 5)), 0.02)",
}


def seconds(checkout, data):
    """Each call's median, in a process that imports the package from `checkout`."""
    code = f"""
        import sys
        sys.path.insert(0, {str(checkout)!r})
        import numpy as np, torch, ctv_torch as ctv
        from experiments import common
        torch.set_num_threads(common.THREADS)
        photograph = common.with_noise(common.kodak(common.Path({str(data)!r}), 23), 25)
        batch = torch.rand(8, 3, 128, 128, requires_grad=True)
        layer, plain = ctv.nn.CTVDenoiser(), ctv.nn.CTVDenoiser(backend="torch")
        calls = {{call: eval("lambda: " + call) for call in {list(CALLS.values())!r}}}
        print(*common.race(calls, rounds=2).values())
    """
    return common.in_new_process(code)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--checkout", type=Path, required=True, help="the folder of the other version")
    options = parser.parse_args()
    folders = Path(__file__).parents[1], options.checkout.resolve()
    rounds = [[seconds(folder, options.data) for folder in folders] for _ in range(3)]
    ours, theirs = ([statistics.median(x) for x in zip(*runs, strict=True)] for runs in zip(*rounds, strict=True))
    rows = [
        [x, f"{1000 * a:.1f} ms", f"{1000 * b:.1f} ms", f"{a / b:.2f}×"]
        for x, a, b in zip(CALLS, ours, theirs, strict=True)
    ]
    common.table(["Call", "This checkout", "The other", "Relative"], rows)


if __name__ == "__main__":
    main()
