"""Rows of features, which pass for images of one row and keep their precision."""

import dataclasses
from typing import NamedTuple, NoReturn

import numpy as np

from svrg_experiments.data.sources.arrays import LabelledRows

_VALUES_PER_SCAN = 2**22


class Standard(NamedTuple):
    """What is subtracted from each feature, and what it is then divided by."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]

    @classmethod
    def of(cls, features: np.ndarray) -> "Standard":
        chunks = np.array_split(features, -(-features.size // _VALUES_PER_SCAN))
        first = features[0].astype(float)  # From here, a constant column has no spread at all.
        offset = sum((chunk - first).sum(axis=0) for chunk in chunks) / len(features)
        squares = sum(np.square(chunk - first - offset).sum(axis=0) for chunk in chunks)
        deviation = np.sqrt(squares / len(features))
        return cls(
            tuple((first + offset).tolist()), tuple(np.where(deviation, deviation, 1).tolist())
        )

    def apply(self, features: np.ndarray) -> np.ndarray:
        """Returns float32 of shape [N, 1, features, 1]."""
        scaled = (features - np.array(self.mean)) / np.array(self.deviation)
        return scaled.astype(np.float32)[:, None, :, None]


@dataclasses.dataclass(frozen=True)
class TableExamples(LabelledRows):
    features: np.ndarray
    classes: np.ndarray
    standard: Standard
    checksum: str

    def size(self, row: int) -> tuple[int, int]:
        return 1, self.features.shape[1]

    def image(self, row: int) -> NoReturn:
        raise TypeError("A table has no images.")

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        return self.standard.apply(self.features[rows])
