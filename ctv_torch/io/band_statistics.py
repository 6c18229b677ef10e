"""GDAL's statistics of each band, which maps are coloured by. They are worked out again for the new pixels."""

from collections.abc import Callable, Iterable
from xml.etree import ElementTree

import numpy as np

PREFIX = "STATISTICS_"
#: Each statistic, by GDAL's name, for each band.
Statistics = dict[str, list[float]]


def measure(slabs: Iterable[np.ndarray], no_data: float | None) -> Statistics:
    """The statistics of the valid values in slabs `(..., bands)`. Those of a band without any are NaN."""
    parts, total = [], 0
    with np.errstate(all="ignore"):
        for slab in slabs:
            values = slab.real.reshape(-1, slab.shape[-1])
            valid = np.isfinite(values) & (True if no_data is None else values != no_data)
            values, count, total = values.astype(float), valid.sum(0), total + len(values)
            mean = values.sum(0, where=valid) / np.maximum(count, 1)
            extremes = values.min(0, where=valid, initial=np.inf), values.max(0, where=valid, initial=-np.inf)
            parts.append((count, mean, np.square(values - mean).sum(0, where=valid), *extremes))
        counts, means, squares, least, greatest = np.moveaxis(np.array(parts), 1, 0)
        count = counts.sum(0)
        mean = (counts * means).sum(0) / count
        deviation = np.sqrt((squares + counts * np.square(means - mean)).sum(0) / count)
    found = {"MINIMUM": least.min(0), "MAXIMUM": greatest.max(0), "MEAN": mean, "STDDEV": deviation}
    found = {name: np.where(count > 0, values, np.nan) for name, values in found.items()}
    return {name: values.tolist() for name, values in (found | {"VALID_PERCENT": 100 * count / total}).items()}


def renewed(xml: bytes, statistics: Callable[[], Statistics]) -> tuple[bytes, list[str]]:
    """A GeoTIFF's metadata or an `.aux.xml` file with new statistics, and the names of those that had to go instead."""
    if PREFIX.encode() not in xml and b"<Histograms" not in xml:
        return xml, []
    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, LookupError, ValueError):
        return b"", ["statistics"]
    values, dropped = statistics(), []
    bands = {child: band.get("band", "") for band in root.iter("PAMRasterBand") for child in band.iter()}
    for parent, element in [(each, child) for each in root.iter() for child in each]:
        name = element.get("name") or element.get("key") or element.tag
        if name.startswith(PREFIX) or name == "Histograms":
            number, first = (bands[element], 1) if element in bands else (element.get("sample", ""), 0)
            by_band = dict(enumerate(values.get(name.removeprefix(PREFIX), ()), first))
            if number.isdecimal() and np.isfinite(value := by_band.get(int(number), np.nan)):
                element.text = f"{value:.14g}"
            else:
                parent.remove(element)
                dropped += [name] * (name != f"{PREFIX}APPROXIMATE")  # The new ones are exact.
    return ElementTree.tostring(root, "unicode").encode(), dropped
