"""Examples held in a NumPy array."""

import dataclasses

import numpy as np
from PIL import Image

from svrg_experiments.data.decoding import USUAL, Tone, to_eight_bits


@dataclasses.dataclass(frozen=True)
class ArrayExamples:
    """Images of shape [N, H, W, C] with 1, 3 or 4 channels, perhaps memory-mapped.

    `levels` are the values of black and white, and `checksum` stands for the array's contents.
    """

    images: np.ndarray
    classes: np.ndarray
    levels: tuple[float, float]
    checksum: str
    tone: Tone = USUAL

    def __len__(self) -> int:
        return len(self.images)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self.classes[rows]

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

    def identity(self, rows: np.ndarray) -> bytes:
        return self.checksum.encode() + np.stack([rows, self.labels(rows)]).astype("<i8").tobytes()
