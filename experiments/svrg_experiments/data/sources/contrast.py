"""Looks at a sample of images, and finds how to decode them so that they do not come out blank."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image

from svrg_experiments.data.sources.decoding import Tone, deep_kind, raw, to_eight_bits
from svrg_experiments.errors import UsageError

SAMPLE = 48
_FAINT = 1 / 8  # Of the range of a type.


def spread(count: int) -> np.ndarray:
    """The places of a sample among `count` images."""
    return np.unique(np.linspace(0, count - 1, SAMPLE).round().astype(int))


def of_files(paths: Sequence[str], name: str, notes: list[str]) -> Tone:
    sample = [small(image) for image in _readable(paths[i] for i in spread(len(paths)))]
    tone = Tone()
    if any(_levels(kind, *extremes) for kind, extremes in _extremes(sample).items()):
        for kind, (low, high) in _extremes(_readable(paths)).items():  # No value may be cut off.
            if levels := _levels(kind, low, high):
                tone = tone._replace(**{kind: levels})  # type: ignore[arg-type]
                notes.append(
                    f"The images' values run from {low:g} to {high:g}, so they are read with "
                    f"{levels[0]:g} as black and {levels[1]:g} as white."
                )
    tone = of_images(sample, tone, notes, bands=any(x.format == "TIFF" for x in sample))
    decoded = _decoded(sample, tone)
    if len(decoded) >= 8 and not np.ptp(np.concatenate(decoded), axis=0).any():
        raise UsageError(
            f"All {len(decoded)} sampled images decode to one blank colour. Colour files of 16 "
            f"bits keep only their upper 8: save them with 8, or as arrays in an .npz file: {name}"
        )
    return tone


def of_images(sample: list[Image.Image], tone: Tone, notes: list[str], *, bands: bool) -> Tone:
    """Chooses the paper and the gain. With `bands`, a fourth channel need not be transparency."""
    if clear := [image for image in sample if image.has_transparency_data]:
        papers: Any = ("white", "black", "none")
        detail = {
            p: np.mean([x.std(0).max() for x in _decoded(clear, tone._replace(paper=p))])
            for p in papers
        }
        opaque = np.mean([np.mean(np.asarray(x.convert("RGBA"))[..., 3] == 255) for x in clear])
        if detail["none"] and (not detail["white"] + detail["black"] or (bands and opaque < 0.05)):
            tone = tone._replace(paper="none")
            notes.append(
                "The fourth channel would hide the images if it were transparency, so it is left "
                "out."
            )
        elif detail["white"] < detail["black"] / 4:
            tone = tone._replace(paper="black")
            notes.append(
                "The images are light on transparency, and nearly blank on white, so they are "
                "laid on black."
            )
    decoded = _decoded(sample, tone)
    brightest = max((int(pixels.max()) for pixels in decoded), default=0)
    if brightest < 255 * _FAINT and any(np.ptp(pixels, axis=0).any() for pixels in decoded):
        tone = tone._replace(gain=255 / brightest)
        notes.append(
            f"The sampled images are nearly black, with no value above {brightest} of 255, so that "
            "is read as white."
        )
    return tone


def _levels(kind: str, low: float, high: float) -> tuple[float, float] | None:
    """Black and white, unless those of the type will do."""
    white = getattr(Tone(), kind)[1]
    if low == high or (low >= 0 and high <= white and high - low >= _FAINT * white):
        return None
    if 0 <= low < high / 2 and high > 1:
        return 0, 2 ** int(np.ceil(high)).bit_length() - 1
    return low, high


def _extremes(images: Iterable[Image.Image]) -> dict[str, tuple[float, float]]:
    found: dict[str, tuple[float, float]] = {}
    for image in images:
        if (kind := deep_kind(image)) and np.isfinite(values := np.asarray(image)).all():
            low, high = found.get(kind, (np.inf, -np.inf))
            found[kind] = min(low, float(values.min())), max(high, float(values.max()))
    return found


def _readable(paths: Iterable[str]) -> Iterator[Image.Image]:
    """A damaged file is reported when it is used, which in a subset may be never."""
    for path in paths:
        with contextlib.suppress(UsageError):
            yield raw(path)


def small(image: Image.Image) -> Image.Image:
    shrunk = image.resize((min(image.width, 64), min(image.height, 64)), Image.Resampling.NEAREST)
    shrunk.format = image.format
    return shrunk


def _decoded(images: list[Image.Image], tone: Tone) -> list[np.ndarray]:
    """Each as a list of its pixels."""
    decoded = []
    for image in images:
        with contextlib.suppress(ValueError):
            decoded.append(np.asarray(to_eight_bits(image, 3, tone)).reshape(-1, 3))
    return decoded
