"""Turns an image file of any common mode into upright 8-bit pixels."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from svrg_experiments.errors import UsageError

MAX_PIXELS = 80_000_000

# Pillow goes by content, not extension. Its other formats include some that run programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)

# Pillow warns a little above MAX_PIXELS, which would print lines ahead of the one-line error.
warnings.filterwarnings("error", category=Image.DecompressionBombWarning)


def decode(file: str | bytes, name: str, channels: int = 3) -> Image.Image:
    """Decodes a path or a file's contents. Errors call the file `name`."""
    with _opened(file, name) as image:
        image.load()
        ImageOps.exif_transpose(image, in_place=True)
        return to_eight_bits(image, channels)


def read_size(file: str | bytes, name: str) -> tuple[int, int]:
    """The height and width that `decode` would give."""
    with _opened(file, name) as image:
        # Pillow already reports a TIFF's size upright.
        turned = image.format != "TIFF" and (
            image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS_ORIENTATIONS
        )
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


@contextlib.contextmanager
def _opened(file: str | bytes, name: str) -> Iterator[Image.Image]:
    try:
        with Image.open(
            io.BytesIO(file) if isinstance(file, bytes) else file, formats=_FORMATS
        ) as image:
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
