"""How OME describes a file's images: their voxel spacing, and the rest, which is passed on."""

import math
import re
import uuid
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import units

_OME_TYPES = {"float32": "float", "float64": "double", "complex64": "complex", "complex128": "double-complex"}
#: tifffile's letters for the axes that OME folds into another: angle, phase, tile, lifetime, wavelength and other.
_FOLDED_AXES = "APRHEQ"
_NOT_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def local_images(xml: str, name: str) -> tuple[str, list[dict[str, Any]]]:
    """The description of the images that lie wholly in the file of this name, and the `Picture` fields of each.

    If an image lies only partly in the file, there is no such description, and the fields are that image's.
    """
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return "", []
    only_one_file = len({link.text for link in root.iterfind(".//{*}TiffData/{*}UUID")}) == 1

    def is_local(link: Element | None) -> bool:
        if link is None or (link.text or "").strip() == root.get("UUID"):
            return True
        return link.get("FileName", "").lower() == name.lower() or (only_one_file and not root.get("UUID"))

    for image in root.findall("{*}Image"):
        references = image.findall("{*}Pixels/{*}TiffData")
        local = [is_local(reference.find("{*}UUID")) for reference in references]
        if not any(local):
            _remove(image, root)
        elif not all(local):
            return "", [_fields(pixels) for pixels in image.findall("{*}Pixels")]
        for reference in references:
            reference[:] = []
    images = [_fields(pixels) for pixels in _pixel_elements(root)]
    return _serialised(root).decode() if images else "", images


def description_of(pictures: list[Picture], layouts: list[tuple[tuple[int, ...], str]], notes: list[str]) -> bytes:
    """The description of a file whose pictures are stored with these shapes and axes.

    It is the one that was read, if that still fits, with its references to pages and files renewed.
    """
    fresh, xml = tifffile.OmeXml(), pictures[0]._extras.get("ome")
    for picture, (shape, axes) in zip(pictures, layouts, strict=True):
        *stack, height, width, samples = shape
        stored, named = (math.prod(stack), 1, 1, height, width, samples), _ome_axes(axes, bool(xml), notes)
        end = None if samples > 1 else -1
        fresh.addimage(picture.pixels.dtype, shape[:end], stored, axes=named[:end])
    root = new = ElementTree.fromstring(fresh.tostring())
    if xml:
        old = ElementTree.fromstring(xml)
        root = old if list(map(_sizes, _pixel_elements(old))) == list(map(_sizes, _pixel_elements(new))) else new
    for picture, pixels, renewed in zip(pictures, _pixel_elements(root), _pixel_elements(new), strict=True):
        _renew(pixels, renewed, picture)
    root.set("UUID", uuid.uuid4().urn)
    return _serialised(root)


def _fields(pixels: Element) -> dict[str, Any]:
    sizes = {axis: _number(pixels.get(f"PhysicalSize{axis}", "")) for axis in "ZYX"}
    own = {axis: pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in units.usable(sizes)}
    unit = own.get("X") or own.get("Z") or own.get("Y")
    spacing = {axis: sizes[axis] * units.ratio(own[axis], unit or "") for axis in own}
    return {"spacing": units.usable(spacing), "unit": unit}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _remove(image: Element, root: Element) -> None:
    root.remove(image)
    for parent in root.iterfind(".//{*}ImageRef/.."):
        parent[:] = [x for x in parent if not (x.tag.endswith("ImageRef") and x.get("ID") == image.get("ID"))]


def _serialised(root: Element) -> bytes:
    if namespace := root.tag.removesuffix("OME"):
        for element in root.iter():  # Readers look for the tags without a prefix.
            element.tag = element.tag.removeprefix(namespace)
        root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii", xml_declaration=False)


def _renew(pixels: Element, renewed: Element, picture: Picture) -> None:
    references, old = renewed.findall("{*}TiffData"), pixels.findall("{*}TiffData")
    place = list(pixels).index(old[0]) if old else len(pixels)
    pixels[:] = [child for child in pixels if not child.tag.endswith("TiffData")]
    for reference in references:
        reference.tag = pixels.tag.removesuffix("Pixels") + "TiffData"
    pixels[place:place] = references
    dtype: np.dtype = picture.pixels.dtype
    if pixels.get("Type") != (kind := _OME_TYPES.get(dtype.name, dtype.name)):
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= {"Type": kind, "BigEndian": "false", "DimensionOrder": renewed.attrib["DimensionOrder"]}
    pixels.attrib.pop("Interleaved", None)
    if _fields(pixels) != {"spacing": picture.spacing, "unit": picture.unit}:
        unit = _NOT_IN_XML.sub("\ufffd", units.symbol(picture.unit or "µm"))
        for axis, size in picture.spacing.items():
            pixels.attrib |= {f"PhysicalSize{axis}": repr(float(size)), f"PhysicalSize{axis}Unit": unit}


def _ome_axes(axes: str, was_ome: bool, notes: list[str]) -> str:
    """OME has time, depth and channels. Another axis becomes time or is folded into it, and is depth only at need."""
    named = ""
    for axis in axes[:-3]:
        spare = [letter for letter in "TZC" if letter not in axes + named]
        if axis in "TZC" or (was_ome and axis in _FOLDED_AXES):
            named += axis
        elif "T" not in spare and named.endswith("T"):
            named += axis if axis in _FOLDED_AXES else "Q"
        else:
            named += spare[0] if spare else axis
            if spare and (axis not in "IQ" or spare[0] != "T"):
                notes.append(f"OME has no place for the axis {axis}, so it is labelled {spare[0]}")
    return named + "YXS"


def _pixel_elements(root: Element) -> list[Element]:
    return root.findall("{*}Image/{*}Pixels")


def _sizes(pixels: Element) -> list[str | None]:
    return [pixels.get(f"Size{axis}") for axis in "XYZCT"]
