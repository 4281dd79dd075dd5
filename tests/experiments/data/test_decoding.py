import io
import struct
import warnings
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from svrg_experiments.data import TrainBatches, eval_batches, load
from svrg_experiments.errors import UsageError
from tests.experiments.data.samples import contents, noise, refusal, write_classes, write_image


@pytest.fixture
def folder(tmp_path):
    """Class a awaits the image under test, which will be the first training example."""
    write_classes(tmp_path / "train", {"b": 1})
    write_classes(tmp_path / "val", {"b": 1})
    (tmp_path / "train/a").mkdir()
    return tmp_path


def flat(mode, value):
    return Image.new(mode, (8, 8), value)


def palette():
    image = flat("P", 1)
    image.putpalette([0, 0, 0, 200, 100, 50])
    return image


def png(width, height, depth, colour_type, rows):
    """Pillow cannot write 16-bit colour, nor a huge image cheaply."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        map(chunk, (header, b"IDAT" + zlib.compress(rows), b"IEND"))
    )


@pytest.mark.parametrize(
    ("name", "image", "options", "colour"),
    [
        ("upper.PNG", flat("RGB", (200, 100, 50)), {}, (200, 100, 50)),
        ("upper.JPG", flat("RGB", (90, 90, 90)), {"quality": 100}, (90, 90, 90)),
        ("mixed.JpEg", flat("L", 77), {"quality": 100}, (77, 77, 77)),
        ("grey.png", flat("L", 77), {}, (77, 77, 77)),
        ("bilevel.png", flat("1", 1), {}, (255, 255, 255)),
        ("palette.png", palette(), {}, (200, 100, 50)),
        ("palette.gif", palette(), {}, (200, 100, 50)),
        ("palette-clear.png", palette(), {"transparency": 1}, (255, 255, 255)),
        ("opaque.png", flat("RGBA", (200, 100, 50, 255)), {}, (200, 100, 50)),
        ("clear.png", flat("RGBA", (200, 100, 50, 0)), {}, (255, 255, 255)),
        ("faint.png", flat("RGBA", (0, 255, 0, 51)), {}, (204, 255, 204)),
        ("grey-faint.png", flat("LA", (0, 51)), {}, (204, 204, 204)),
        ("cmyk.jpg", flat("CMYK", (255, 0, 55, 0)), {"quality": 100}, (0, 255, 200)),
        ("cmyk.tif", flat("CMYK", (0, 0, 0, 155)), {}, (100, 100, 100)),
        ("deep.png", flat("I;16", 257 * 100), {}, (100, 100, 100)),
        ("deep.tiff", flat("I;16B", 257 * 100), {}, (100, 100, 100)),
        ("deep.pgm", flat("I", 257 * 100), {}, (100, 100, 100)),
        ("float.tif", flat("F", 0.2), {}, (51, 51, 51)),
        ("web.webp", flat("RGB", (200, 100, 50)), {"lossless": True}, (200, 100, 50)),
        ("bitmap.bmp", flat("RGB", (200, 100, 50)), {}, (200, 100, 50)),
        ("really-png.jpg", flat("RGB", (200, 100, 50)), {"format": "PNG"}, (200, 100, 50)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_mode_gives_its_colour(folder, name, image, options, colour):
    write_image(folder / "train/a" / name, image, **options)
    pixels, _ = contents(load(str(folder)))
    np.testing.assert_array_equal(pixels[0], np.full((8, 8, 3), colour))


def test_sixteen_bit_colour(folder):
    row = b"\0" + struct.pack(">3H", 257 * 200, 257 * 100, 257 * 50) * 8
    (folder / "train/a/deep.png").write_bytes(png(8, 8, 16, 2, row * 8))
    pixels, _ = contents(load(str(folder)))
    np.testing.assert_array_equal(pixels[0], np.full((8, 8, 3), (200, 100, 50)))


@pytest.mark.parametrize("extension", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_undone(tmp_path, extension, orientation):
    upright = np.zeros((16, 24), np.uint8)
    upright[:8, :8] = 255
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    # Orientations 5 to 8 store the transposes of 1 to 4.
    views = [upright, upright[:, ::-1], upright[::-1, ::-1], upright[::-1]]
    stored = Image.fromarray((views + [view.T for view in views])[orientation - 1])
    for name in ("a/1", "a/2", "b/1"):
        write_image(tmp_path / f"{name}.{extension}", stored, exif=exif)
    pixels, _ = contents(load(str(tmp_path)))
    np.testing.assert_array_equal(pixels[0, ..., 0], upright)


@pytest.mark.parametrize("data", [b"", b"<html>Not found</html>"])
def test_a_file_that_is_no_image(folder, data):
    path = folder / "train/a/bad.jpg"
    path.write_bytes(data)
    assert refusal(folder) == f"Corrupt image (not a known image format): {path}"


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_a_truncated_image(folder, kind):
    buffer = io.BytesIO()
    Image.fromarray(noise(64, 64, 3)).save(buffer, kind)
    path = folder / f"train/a/cut.{kind}"
    path.write_bytes(buffer.getvalue()[: buffer.tell() // 2])
    message = refusal(folder, image_size=8)
    assert message.startswith("Corrupt image (image file is truncated")
    assert message.endswith(f"): {path}")


def test_values_with_no_known_white(folder):
    path = write_image(folder / "train/a/depth.tif", flat("F", 7.5))
    expected = f"Cannot convert image (its values run from 7.5 to 7.5, not 0 to 1): {path}"
    assert refusal(folder) == expected


# Pillow accepts the first, warns of the second and refuses the third.
@pytest.mark.parametrize("side", [9_000, 10_000, 50_000])
def test_an_image_over_the_pixel_limit(folder, side):
    path = folder / "train/a/huge.png"
    path.write_bytes(png(side, side, 8, 0, b""))
    with warnings.catch_warnings(action="error"):
        assert refusal(folder) == f"Image over the limit of 80,000,000 pixels: {path}"


def test_a_broken_link(folder):
    path = folder / "train/a/gone.png"
    path.symlink_to(folder / "nowhere")
    expected = f"Cannot read image (No such file or directory): {path}"
    assert refusal(folder) == refusal(folder, image_size=8) == expected


def test_a_line_break_in_a_file_name_stays_on_one_line(folder):
    (folder / "train/a/two\nlines.png").write_bytes(b"")
    assert refusal(folder).endswith(r"two\nlines.png")


@pytest.mark.parametrize("size", [8, 40])
def test_prefetch_threads_pass_on_the_same_line(folder, size):
    path = folder / "train/a/bad.png"
    path.write_bytes(b"?")
    expected = f"Corrupt image (not a known image format): {path}"
    assert refusal(folder, image_size=size) == expected
    dataset = load(str(folder), image_size=size, memory_limit=0)
    for batches in (
        TrainBatches(dataset, 2, seed=0, augment=True).epoch(0),
        TrainBatches(dataset, 2, seed=0, augment=False).epoch(0),
        eval_batches(dataset, "train", 2),
    ):
        with pytest.raises(UsageError) as caught:
            list(batches)
        assert str(caught.value) == expected
