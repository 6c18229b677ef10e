"""What a command says of the noise that it found, in the file's own units."""

from typing import Any

import numpy as np

from ctv_torch.restore.choose import Choice


def of_choice(choice: Choice, unit: float) -> tuple[str, dict[str, Any]]:
    """Words to add to a result's description, and facts for JSON. `unit` is the file's value for one."""
    if choice.impulses is not None:
        return f", impulses {min(choice.impulses[0], 1):.1%}", {"impulses": min(float(choice.impulses[0]), 1)}
    assert choice.noise is not None
    assert choice.mean is not None
    noise, mean = choice.noise.in_units(np.full((1, 1), 1 / unit)), unit * choice.mean
    level, levels = float(noise.level(mean)[0]), np.sqrt(noise.variance(mean)[0])
    words, facts = of_level(level)
    if (choice.weighting.scales != 1).any():
        words = f", noise {_number(levels.min())} to {_number(levels.max())} by channel"
    if noise.gain.any():
        words += f", growing with the signal at gain {_number(np.median(noise.gain[noise.gain > 0]))}"
    if noise.correlation[0] >= 0.05:
        words += f", correlation {noise.correlation[0]:.2f}"
    channels = choice.weighting.scales.shape[1]
    model = {"gain": noise.gain[0, :channels].tolist(), "floor": noise.floor[0, :channels].tolist()}
    return words, facts | {"noise_model": model | {"correlation": float(noise.correlation[0])}}


def of_level(level: float) -> tuple[str, dict[str, Any]]:
    """The same for one standard deviation."""
    return f", noise {_number(level)}" if level else ", no noise found", {"noise": level}


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:.3g}"
