"""Turns an image file of any common mode into upright 8-bit pixels."""

import contextlib
import io
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from svrg_experiments.errors import UsageError

MAX_PIXELS = 80_000_000

# Pillow goes by content, not extension. Its other formats include some that run programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
# By EXIF orientation. Pillow's exif_transpose also rewrites the tags, and fails on malformed ones.
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SIDEWAYS = (5, 6, 7, 8)


class Tone(NamedTuple):
    """How a data set's values become 8 bits."""

    integers: tuple[float, float] = (0, 65535)  # Black and white, in 16 bits or more.
    floats: tuple[float, float] = (0, 1)
    paper: Literal["white", "black", "none"] = "white"  # What shows through transparency.
    gain: float = 1.0


USUAL = Tone()


def raw(path: str) -> Image.Image:
    """The file's own values. A large JPEG comes at a fraction of its size."""
    with _opened(path, path) as image:
        image.draft(None, (128, 128))
        image.load()
        return image


def deep_kind(image: Image.Image) -> str | None:
    """The field of `Tone` that applies to an image of more than 8 bits."""
    return {"I": "integers", "F": "floats"}.get(image.mode[0])


def decode(file: str | bytes, name: str, channels: int = 3, tone: Tone = USUAL) -> Image.Image:
    """Decodes a path or a file's contents. Errors call the file `name`."""
    with _opened(file, name) as image:
        image.load()
        turn = _TO_UPRIGHT.get(_orientation(image))
        upright = image if turn is None else image.transpose(turn)
    try:
        return to_eight_bits(upright, channels, tone)
    except ValueError as error:
        raise UsageError(f"Cannot convert image ({error}): {name}") from error


def read_size(file: str | bytes, name: str) -> tuple[int, int]:
    """The height and width that `decode` would give."""
    with _opened(file, name) as image:
        turned = _orientation(image) in _SIDEWAYS
        return (image.width, image.height) if turned else (image.height, image.width)


def to_eight_bits(image: Image.Image, channels: int, tone: Tone = USUAL) -> Image.Image:
    """Converts to L or RGB. Deep images are scaled, and transparent ones are laid on paper."""
    if kind := deep_kind(image):
        # Pillow's own conversion clips at 255, which turns most 16-bit images white.
        (black, white), values = getattr(tone, kind), np.asarray(image)
        low, high = float(values.min()), float(values.max())
        slack = (white - black) * ((black, white) != getattr(USUAL, kind))  # For new images.
        if not (low >= black - slack and high <= white + slack):
            raise ValueError(f"its values run from {low:g} to {high:g}, not {black:g} to {white:g}")
        values = (values.astype(float) - black if black else values) * (255 / (white - black))
        image = Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if tone.paper != "none":
            image = Image.alpha_composite(Image.new("RGBA", image.size, tone.paper), image)
    image = image.convert("L" if channels == 1 else "RGB")
    return image if tone.gain == 1 else image.point(lambda x: min(255, round(x * tone.gain)))


def _orientation(image: Image.Image) -> int:
    """1, which is as stored, if the EXIF block is malformed."""
    if image.format == "TIFF":  # Pillow turns it upright by itself.
        return 1
    if image.format == "PNG" and "exif" not in image.info:
        image.load()  # Its block may follow the pixels, and damage in those is no matter of EXIF.
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Pillow reports damage by many unrelated types.
        return 1


@contextlib.contextmanager
def _opened(file: str | bytes, name: str) -> Iterator[Image.Image]:
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory and scrambles a rotated one.
        with (
            io.BytesIO(file) if isinstance(file, bytes) else open(file, "rb") as stream,
            Image.open(stream, formats=_FORMATS) as image,
        ):
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise UsageError(f"Image over the limit of {MAX_PIXELS:,} pixels: {name}") from None
    except UnidentifiedImageError:
        raise UsageError(f"Corrupt image (not a known image format): {name}") from None
    except MemoryError:
        raise
    # Pillow's decoders report damaged files with many unrelated exception types.
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise UsageError(f"Cannot read image ({error.strerror}): {name}") from error
        raise UsageError(f"Corrupt image ({error}): {name}") from error
