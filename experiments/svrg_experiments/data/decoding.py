"""Turns an image file of any common mode into upright 8-bit pixels."""

import contextlib
import io
import warnings
from collections.abc import Iterator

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

# Pillow warns a little above MAX_PIXELS, which would print lines ahead of the one-line error.
warnings.filterwarnings("error", category=Image.DecompressionBombWarning)


def decode(file: str | bytes, name: str, channels: int = 3) -> Image.Image:
    """Decodes a path or a file's contents. Errors call the file `name`."""
    with _opened(file, name) as image:
        image.load()
        turn = _TO_UPRIGHT.get(_orientation(image))
        return to_eight_bits(image if turn is None else image.transpose(turn), channels)


def read_size(file: str | bytes, name: str) -> tuple[int, int]:
    """The height and width that `decode` would give."""
    with _opened(file, name) as image:
        turned = _orientation(image) in _SIDEWAYS
        return (image.width, image.height) if turned else (image.height, image.width)


def to_eight_bits(image: Image.Image, channels: int) -> Image.Image:
    """Converts to L or RGB. Deep images are scaled, and transparent ones are laid on white."""
    if image.mode.startswith(("I", "F")):
        # Pillow's own conversion clips at 255, which turns most 16-bit images white.
        white = 1 if image.mode == "F" else 65535
        values = np.asarray(image)
        if not (values.min() >= 0 and values.max() <= white):
            raise ValueError(f"its values lie outside 0 to {white}")
        image = Image.fromarray(np.rint(values * (255 / white)).astype(np.uint8))
    if image.has_transparency_data:
        paper = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(paper, image.convert("RGBA"))
    return image.convert("L" if channels == 1 else "RGB")


def _orientation(image: Image.Image) -> int:
    # Pillow turns a TIFF upright by itself.
    return 1 if image.format == "TIFF" else image.getexif().get(ExifTags.Base.Orientation, 1)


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
