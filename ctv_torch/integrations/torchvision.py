"""CTV denoising as a torchvision v2 transform."""

from typing import Any

from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import check_number
from ctv_torch.inputs.extras import require
from ctv_torch.norms.base import Norm
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.denoise import denoise
from ctv_torch.solvers.plan import MAX_ITER, Options

require("torchvision", "torchvision")

from torchvision import tv_tensors  # noqa: E402
from torchvision.transforms import v2  # noqa: E402

__all__ = ["CTVDenoise"]


class CTVDenoise(v2.Transform):
    """Apply `ctv.denoise` to a sample's images and videos, and leave its masks, boxes, keypoints and labels alone.

    Tensors are `(..., C, H, W)` or `(H, W)`, and keep their class, shape and dtype. Each image or frame is denoised
    on its own. As in every v2 transform, a plain tensor counts as an image only if it is the first in a sample that
    has no other image or video.

    PIL images keep their mode and their alpha channel. The exceptions are modes that can't hold the result: a palette
    image becomes RGB, or RGBA if it has transparency, and a 1-bit image becomes L.

    Args:
        weight: Larger is smoother. For integer images it is on a scale of 0 to 1. None chooses it from each image's
            noise.
        norm: A name from `ctv.NORMS`, or an alias.
        color_space: Where the norm measures: "rgb", "opponent", "lab" or "cb". It has no effect on grey images.
        tol: The RMS distance from the exact minimiser, as a fraction of each image's range. Zero runs exactly
            `max_iter` iterations.
        max_iter: Reaching this before `tol` gives a `ctv.ConvergenceWarning`.
    """

    def __init__(
        self,
        weight: float | None = None,
        *,
        norm: str | Norm = "s1",
        color_space: str = "rgb",
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__()
        Formulation(norm, color_space=color_space)  # These two refuse bad arguments here, and not later in a worker.
        Options(tol=tol, max_iter=max_iter)
        self.weight = None if weight is None else check_number("weight", weight)
        self.norm, self.color_space, self.tol, self.max_iter = norm, color_space, tol, max_iter

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Denoise one item of a sample, if it is an image or a video. torchvision calls this."""
        if isinstance(inpt, Image.Image):
            image = _with_continuous_tones(inpt)
            return self._denoise(image, grey=Image.getmodebase(image.mode) == "L")
        if isinstance(inpt, (tv_tensors.Image, tv_tensors.Video)):
            return tv_tensors.wrap(self._denoise_frames(inpt.as_subclass(Tensor)), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._denoise_frames(inpt)

    def extra_repr(self) -> str:
        return (
            f"weight={self.weight}, norm={self.norm!r}, color_space={self.color_space!r}, tol={self.tol}, "
            f"max_iter={self.max_iter}"
        )

    def _denoise_frames(self, frames: Tensor) -> Tensor:
        if frames.ndim < 2:
            raise ValueError(
                f"CTVDenoise needs images of shape (..., C, H, W) or (H, W), not {tuple(frames.shape)}. In a sample "
                "without a tv_tensors.Image, a tv_tensors.Video or a PIL image, the first plain tensor is the image."
            )
        if 0 in frames.shape[:-3]:
            return frames
        # With a batch axis, a narrow image can't be mistaken for a channels-last one.
        batch = frames[None, None].flatten(0, -4)
        return self._denoise(batch, grey=batch.shape[1] == 1).reshape(frames.shape)

    def _denoise(self, image: Any, grey: bool) -> Any:
        space = "rgb" if grey else self.color_space
        return denoise(image, self.weight, norm=self.norm, color_space=space, tol=self.tol, max_iter=self.max_iter)


def _with_continuous_tones(image: Image.Image) -> Image.Image:
    if image.mode in ("P", "PA"):
        return image.convert("RGBA" if image.has_transparency_data else "RGB")
    return image.convert("L") if image.mode == "1" else image
