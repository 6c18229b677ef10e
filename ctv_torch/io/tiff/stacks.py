"""How ImageJ and OME describe a stack: its voxel spacing, and the rest, which is passed on."""

import math
import re
import uuid
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff.tags import resolution

_MICRONS = {"Å": 1e-4, "pm": 1e-6, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6, "in": 25400.0}
_OME_UNITS = {"um": "µm", "μm": "µm", "micron": "µm", "microns": "µm", "inch": "in"}
#: What tifffile works out from the pixels.
_IMAGEJ_STRUCTURE = ("ImageJ", "images", "channels", "slices", "frames", "spacing", "unit")
#: The texts that have a tag of their own, in UTF-16.
_IMAGEJ_TAGS = ("Info", "Labels")
_OME_TYPES = {"float32": "float", "float64": "double", "complex64": "complex", "complex128": "double-complex"}


def imagej_description(tiff: Any, page: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a `Picture`, and its extras."""
    stored, dots = tiff.imagej_metadata, resolution(page)
    spacing = {"Y": 1 / dots[1], "X": 1 / dots[0]} if dots and "unit" in stored else {}
    if "spacing" in stored or spacing:  # ImageJ leaves a depth of one unit unsaid.
        spacing = {"Z": abs(float(stored.get("spacing", 1))), **spacing}
    rest = {key: value for key, value in stored.items() if key not in _IMAGEJ_STRUCTURE}
    unit = re.sub(r"\\u([\dA-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(stored.get("unit", ""))) or None
    return {"spacing": _usable(spacing), "unit": unit}, {"imagej": {"metadata": rest, "colormap": page.colormap}}


def imagej_metadata(picture: Picture, axes: str) -> dict[str, Any]:
    """What tifffile needs to write a picture for ImageJ."""
    metadata = {**picture._extras["imagej"]["metadata"], "axes": axes}
    metadata |= {"spacing": picture.spacing["Z"]} if "Z" in picture.spacing else {}
    metadata |= {"unit": picture.unit} if picture.unit else {}
    return {_escaped(key): value if key in _IMAGEJ_TAGS else _escaped(value) for key, value in metadata.items()}


def _escaped(value: Any) -> Any:
    """ImageJ's description is ASCII, with Java's escapes."""
    return re.sub(r"[^\0-\x7f]", lambda char: f"\\u{ord(char[0]):04X}", value) if isinstance(value, str) else value


def ome_description(xml: str, number: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the `Picture` of one of the file's images, and its extras."""
    pixels = _pixel_elements(ElementTree.fromstring(xml))[number]
    units = {axis: pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX" if pixels.get(f"PhysicalSize{axis}")}
    spacing, unit = {axis: float(pixels.attrib[f"PhysicalSize{axis}"]) for axis in units}, units.get("X")
    if unit and set(units.values()) <= set(_MICRONS):
        spacing = {axis: size * (_MICRONS[units[axis]] / _MICRONS[unit]) for axis, size in spacing.items()}
    return {"spacing": _usable(spacing), "unit": unit or units.get("Z")}, {"ome": xml}


def ome_xml(pictures: list[Picture], layouts: list[tuple[tuple[int, ...], str]], notes: list[str]) -> bytes:
    """The description of a file whose pictures are stored with these shapes and axes.

    It is the one that was read, if that still fits, with its references to pages and files renewed.
    """
    fresh = tifffile.OmeXml()
    for picture, (shape, axes) in zip(pictures, layouts, strict=True):
        *stack, height, width, samples = shape
        stored = (math.prod(stack), 1, 1, height, width, samples)
        fresh.addimage(
            picture.pixels.dtype, shape[: None if samples > 1 else -1], stored, axes=_ome_axes(axes, samples)
        )
    root = new = ElementTree.fromstring(fresh.tostring())
    if xml := pictures[0]._extras.get("ome"):
        root = ElementTree.fromstring(xml)
        if list(map(_sizes, _pixel_elements(root))) != list(map(_sizes, _pixel_elements(new))):
            notes.append("the OME description no longer fits the pixels, so all but its spacing was left out")
            root = new
    for picture, pixels, renewed in zip(pictures, _pixel_elements(root), _pixel_elements(new), strict=True):
        _renew(pixels, renewed, picture)
    root.set("UUID", uuid.uuid4().urn)
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():  # Readers look for the tags without a prefix.
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii", xml_declaration=False)


def _renew(pixels: ElementTree.Element, renewed: ElementTree.Element, picture: Picture) -> None:
    references, old = renewed.findall("{*}TiffData"), pixels.findall("{*}TiffData")
    place = list(pixels).index(old[0]) if old else len(pixels)
    for reference in old:
        pixels.remove(reference)
    for reference in references:
        reference.tag = pixels.tag.removesuffix("Pixels") + "TiffData"
    pixels[place:place] = references
    dtype: np.dtype = picture.pixels.dtype
    if pixels.get("Type") != (kind := _OME_TYPES.get(dtype.name, dtype.name)):
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= {"Type": kind, "BigEndian": "false", "DimensionOrder": renewed.attrib["DimensionOrder"]}
    pixels.attrib.pop("Interleaved", None)
    unit = _OME_UNITS.get(picture.unit or "µm", picture.unit or "µm")
    for axis, size in picture.spacing.items():
        pixels.attrib |= {f"PhysicalSize{axis}": repr(float(size)), f"PhysicalSize{axis}Unit": unit}


def _ome_axes(axes: str, samples: int) -> str:
    """OME has only time, depth and channels, so other axes take what is left of those."""
    spare = iter([letter for letter in "TZC" if letter not in axes])
    return "".join(x if x in "TZCYX" else next(spare, x) for x in axes[:-1]) + "S" * (samples > 1)


def _pixel_elements(root: ElementTree.Element) -> list[ElementTree.Element]:
    return root.findall("{*}Image/{*}Pixels")


def _sizes(pixels: ElementTree.Element) -> list[str | None]:
    return [pixels.get(f"Size{axis}") for axis in "XYZCT"]


def _usable(spacing: dict[str, float]) -> dict[str, float]:
    return {axis: size for axis, size in spacing.items() if 0 < size < math.inf}
