"""Examples held in a NumPy array."""

import dataclasses

import numpy as np
from PIL import Image

from svrg_experiments.data.sources.decoding import USUAL, Tone, to_eight_bits


class LabelledRows:
    """What images and features in an array have in common. `checksum` stands for its contents."""

    classes: np.ndarray
    checksum: str

    def __len__(self) -> int:
        return len(self.classes)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self.classes[rows]

    def encoded(self, row: int) -> bytes:
        return b""

    def identity(self, rows: np.ndarray) -> bytes:
        return self.checksum.encode() + np.stack([rows, self.labels(rows)]).astype("<i8").tobytes()


@dataclasses.dataclass(frozen=True)
class ArrayExamples(LabelledRows):
    """Images of shape [N, H, W, C] with 1, 3 or 4 channels, perhaps memory-mapped.

    `levels` are the values of black and white.
    """

    images: np.ndarray
    classes: np.ndarray
    levels: tuple[float, float]
    checksum: str
    tone: Tone = USUAL

    def size(self, row: int) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    def image(self, row: int) -> Image.Image:
        return to_eight_bits(self.raw(row), 1 if self.images.shape[-1] == 1 else 3, self.tone)

    def raw(self, row: int) -> Image.Image:
        pixels = self.images[row]
        black, white = self.levels
        if pixels.dtype != np.uint8 or (black, white) != (0, 255):
            scaled = (pixels.astype(np.float64) - black) * (255 / (white - black))
            pixels = np.rint(scaled).astype(np.uint8)
        return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
