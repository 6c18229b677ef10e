"""The formats that Pillow reads in full: JPEG, WebP, GIF and BMP."""

import contextlib
import io
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from ctv_torch.io import bmp, exif, formats, jpeg
from ctv_torch.io.limits import Limits
from ctv_torch.io.orientation import upright
from ctv_torch.io.picture import Picture, with_alpha_apart, with_alpha_joined

# `Image.open` would apply Pillow's own limit on pixels, which is global and lower than a large scan.
_READERS: dict[formats.Format, Any] = {
    formats.JPEG: JpegImagePlugin.JpegImageFile,
    formats.WEBP: WebPImagePlugin.WebPImageFile,
    formats.GIF: GifImagePlugin.GifImageFile,
    formats.BMP: BmpImagePlugin.BmpImageFile,
}
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
#: Each has one segment, of which a name takes some.
_LARGEST_JPEG_BLOCKS = {"exif": 65_533, "xmp": 65_504, "comment": 65_533}
_BMP_RESOLUTION_AT = 38
_FRAME_MILLISECONDS = 100
METRES_PER_INCH = 0.0254


def decode(kind: formats.Format, file: BinaryIO, limits: Limits) -> Picture:
    """The picture in a file. An animation is a stack along T."""
    with _READERS[kind](file) as image:
        frames = getattr(image, "n_frames", 1)
        limits.declare(frames * image.width * image.height)
        if frames > 1:
            picture = _animation(image, frames)
        elif image.mode == "CMYK":
            picture = Picture(np.array(image), colors="cmyk")
        else:
            mode = (
                "L" if image.mode in ("1", "L", "LA") or _has_grey_palette(image) else "RGB"
            ) + "A" * image.has_transparency_data
            samples = np.atleast_3d(np.array(image if image.mode == mode else image.convert(mode)))
            picture = with_alpha_apart(samples, white=1 if image.mode == "1" else None)
        if kind is formats.JPEG and not _states_resolution(image.info):
            image.info.pop("dpi", None)
        file.seek(0)
        extras = {"comment": image.info.get("comment"), **picture._extras}
        if kind is formats.JPEG:
            extras["segments"] = jpeg.copied(jpeg.segments_of(file.read())[0])
        elif kind is formats.BMP:
            extras["bmp_color_space"] = bmp.color_space_of(file.read(bmp.HEAD_BYTES))
        return with_metadata(replace(picture, _extras=extras), image.info)


def with_metadata(picture: Picture, info: dict[Any, Any]) -> Picture:
    """`picture`, upright and with the metadata in what Pillow calls an image's `info`."""
    stand_in, tags = Image.Image(), Image.Exif()
    stand_in.info = info
    with contextlib.suppress(SyntaxError, struct.error):  # Viewers pass over a damaged block too.
        tags = stand_in.getexif()
    dpi = info.get("dpi")
    picture = replace(
        picture,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and all(0 < dots < 1e8 for dots in dpi) else None,
        icc_profile=info.get("icc_profile") or None,
        exif=info.get("exif", b"").removeprefix(exif.PREFIX) or None,
        xmp=info.get("xmp") or None,
    )
    return upright(picture, tags.get(ExifTags.Base.Orientation))


def _states_resolution(info: dict[Any, Any]) -> bool:
    """Pillow gives a JPEG 72 dots per inch if its EXIF data has no resolution."""
    entries = exif.entries_of(info.get("exif", b"").removeprefix(exif.PREFIX))
    return info.get("jfif_unit") in (1, 2) or any(entry.code == ExifTags.Base.XResolution for entry in entries)


def _has_grey_palette(image: Image.Image) -> bool:
    colors = np.reshape(image.getpalette() or [0, 1, 2], (-1, 3))
    return image.mode == "P" and bool((colors == colors[:, :1]).all())


def _animation(image: Image.Image, count: int) -> Picture:
    frames, durations = np.empty((count, image.height, image.width, 4), np.uint8), []
    grey = image.mode == "L" or _has_grey_palette(image)
    for number in range(count):
        image.seek(number)
        frames[number] = np.asarray(image.convert("RGBA"))
        durations.append(image.info.get("duration", _FRAME_MILLISECONDS))
    extras = {"animation": {"duration": durations, "loop": image.info.get("loop")}}
    if grey and (frames[..., 1:3] == frames[..., :1]).all():  # A later frame may have a palette of its own.
        frames = frames[..., 2:]
    return with_alpha_apart(frames[..., :-1] if frames[..., -1].min() == 255 else frames, axes="TYXC", _extras=extras)


def encode_jpeg(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write at a high quality, with the colours at full resolution."""
    blocks = {"exif": picture.exif and exif.PREFIX + picture.exif, "xmp": picture.xmp}
    blocks["comment"] = picture._extras.get("comment")
    options: dict[str, Any] = {
        name: block for name, block in blocks.items() if block and len(block) <= _LARGEST_JPEG_BLOCKS[name]
    }
    options["icc_profile"], extra = picture.icc_profile, jpeg.joined(picture._extras.get("segments", ()))
    dpi = picture.dpi if picture.dpi and max(picture.dpi) <= 65535 else (0, 0)
    _frames(picture)[0].save(file, "JPEG", quality=95, subsampling=0, dpi=dpi, extra=extra, **options)


def encode_webp(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write without loss. Grey becomes RGB, which is all that WebP has."""
    profile = None if picture.colors == "grey" else picture.icc_profile
    metadata = {"icc_profile": profile or b"", "exif": picture.exif or b"", "xmp": picture.xmp or b""}
    frames = [frame.convert("RGB" if picture.alpha is None else "RGBA") for frame in _frames(picture)]
    options = {"loop": 1} | _animation_options(picture, frames)
    frames[0].save(file, "WEBP", lossless=True, exact=True, quality=25, **metadata, **options)


def encode_gif(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write each frame with its own colours if a palette holds them, and else with the nearest that one does."""
    if picture.alpha is not None and not np.isin(picture.alpha, (0, 255)).all():
        notes.append("GIF can't hold partial transparency, so each pixel became clear or opaque")
    frames, exact = zip(*map(_paletted, _frames(picture)), strict=True)
    if not all(exact):
        notes.append("GIF can't hold more than 256 colours, so they were reduced")
    options = {"comment": picture._extras.get("comment") or b"", "optimize": False}
    options |= {} if picture.alpha is None else {"transparency": 255, "disposal": 2}
    frames[0].save(file, "GIF", **options, **_animation_options(picture, list(frames)))


def encode_bmp(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Pillow's header doesn't declare alpha, so that readers would ignore it."""
    (image,), content = _frames(picture), io.BytesIO()
    if picture.alpha is None:
        image = image.convert("1") if picture.white == 1 and image.mode == "L" else image
        image.save(content, "BMP", dpi=picture.dpi or (0, 0))
    else:
        content.write(imagecodecs.bmp_encode(np.array(image.convert("RGBA"))))
        content.seek(_BMP_RESOLUTION_AT)
        content.write(struct.pack("<II", *(round(dots / METRES_PER_INCH) for dots in picture.dpi or (0, 0))))
    color_space = picture._extras.get("bmp_color_space")
    file.write(bmp.with_color_space(content.getvalue(), color_space) if color_space else content.getvalue())


def _frames(picture: Picture) -> list[Image.Image]:
    samples = with_alpha_joined(picture)
    height, width, count = samples.shape[-3:]
    mode = "CMYK" if picture.colors == "cmyk" else _MODES[count]
    return [Image.frombytes(mode, (width, height), x.tobytes()) for x in samples.reshape(-1, height, width, count)]


def _animation_options(picture: Picture, frames: list[Image.Image]) -> dict[str, Any]:
    if len(frames) == 1:
        return {}
    timing = picture._extras.get("animation", {"duration": [], "loop": 0})
    durations = timing["duration"] if len(timing["duration"]) == len(frames) else _FRAME_MILLISECONDS
    loop = {} if timing["loop"] is None else {"loop": timing["loop"]}
    return {"save_all": True, "append_images": frames[1:], "duration": durations, **loop}


def _paletted(frame: Image.Image) -> tuple[Image.Image, bool]:
    """The frame with a palette, in which entry 255 is clear if it has alpha, and whether its colours are exact."""
    samples, room = np.array(frame.convert("RGBA")), 256 - frame.has_transparency_data
    clear = samples[..., 3] < 128
    samples[..., 3] = 0
    colors, places = np.unique(samples.view(np.uint32)[..., 0], return_inverse=True)
    if exact := len(colors) <= room:
        palette = colors.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
    else:
        reduced = frame.convert("RGB").quantize(room)
        palette, places = bytes(reduced.getpalette() or ()), np.array(reduced)
    result = Image.fromarray(np.where(clear, 255, places).astype(np.uint8))
    result.putpalette(palette.ljust(768, b"\0"))
    return result, exact
