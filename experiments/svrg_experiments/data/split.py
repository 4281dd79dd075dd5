"""The chosen examples of one split, kept in memory or read as they are needed."""

import copy
import threading

import numpy as np
from PIL import Image

from svrg_experiments.data.augmentation.transforms import (
    CENTRED,
    USUAL,
    Framing,
    Normalisation,
    Shape,
    centre_crop,
    is_tiny,
)
from svrg_experiments.data.batches.prefetch import pieces, prefetched
from svrg_experiments.data.sources.source import Examples
from svrg_experiments.data.sources.table import TableExamples

# Pillow stores an RGB pixel in four bytes, and an image object takes about a kilobyte more.
_BYTES_PER_PIXEL = 4
_BYTES_PER_IMAGE = 1024


class _KeptImages:
    """Keeps the images that it is offered until its bytes are spent. It is pickled empty."""

    def __init__(self, spare_bytes: int) -> None:
        self.spare_bytes = spare_bytes
        self._images: dict[int, Image.Image] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return _KeptImages, (self.spare_bytes,)

    def get(self, index: int) -> Image.Image | None:
        return self._images.get(index)

    def offer(self, index: int, image: Image.Image) -> None:
        cost = _BYTES_PER_PIXEL * image.width * image.height + _BYTES_PER_IMAGE
        with self._lock:
            if cost <= self.spare_bytes and index not in self._images:
                self.spare_bytes -= cost
                self._images[index] = image


class Split:
    """Some rows of a source, indexed from 0, for a model whose input has `shape`.

    With `in_memory`, every image is decoded at once, and up to `spare_bytes` go to keeping the
    full-size images that random crops are later taken from.
    """

    def __init__(
        self,
        examples: Examples,
        rows: np.ndarray,
        shape: Shape,
        framing: Framing = CENTRED,
        *,
        in_memory: bool,
        spare_bytes: int = 0,
    ) -> None:
        self.shape, self.framing, self.in_memory = shape, framing, in_memory
        self.normalisation = USUAL.get(shape[2], USUAL[1])  # A table's is not used.
        self._examples = examples
        self._rows = rows
        self._originals = _KeptImages(spare_bytes)
        self._labels = examples.labels(rows).astype(np.int32) if in_memory else None
        self._pixels = self._decode_all() if in_memory else None

    def __len__(self) -> int:
        return len(self._rows)

    def labels(self, indices: np.ndarray) -> np.ndarray:
        """The int32 class indices."""
        if self._labels is None:
            return self._examples.labels(self._rows[indices]).astype(np.int32)
        return self._labels[indices]

    def mislabelled(self, share: float, classes: int) -> "Split":
        """A copy in which a fixed random `share` of the examples has one of the other classes."""
        rng = np.random.RandomState(0)
        wrong = rng.permutation(len(self)) < round(share * len(self))
        labels = self.labels(np.arange(len(self))) + wrong * rng.randint(1, classes, len(self))
        return self.relabelled(labels % classes)

    def relabelled(self, labels: np.ndarray) -> "Split":
        result = copy.copy(self)
        result._labels = labels.astype(np.int32)
        return result

    def normalised(self, normalisation: Normalisation) -> "Split":
        result = copy.copy(self)
        result.normalisation = normalisation
        return result

    def for_one_of(self, workers: int) -> "Split":
        """A copy that keeps fewer full-size images, so that all the workers stay in the limit."""
        result = copy.copy(self)
        result._originals = _KeptImages(self._originals.spare_bytes // workers)
        return result

    def pixels(self, indices: np.ndarray) -> np.ndarray:
        """The uint8 images, resized and cropped for evaluation. A table gives float32."""
        if self._pixels is None:
            return self._decode(self._rows[indices])
        return self._pixels.take(indices, axis=0)

    def original(self, index: int) -> Image.Image:
        """The image at its own size. The caller must not change it."""
        if (image := self._originals.get(index)) is None:
            image = self._examples.image(self._rows[index])
            self._originals.offer(index, image)
        return image

    def _decode(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self._examples, TableExamples):
            return self._examples.inputs(rows)
        pixels = np.empty((len(rows), *self.shape), np.uint8)
        for position, row in enumerate(rows):
            pixels[position] = centre_crop(self._examples.image(row), self.shape, self.framing)
        return pixels

    def _decode_all(self) -> np.ndarray:
        if is_tiny(self.shape) or isinstance(self._examples, TableExamples):
            return self._decode(self._rows)
        pixels = np.empty((len(self), *self.shape), np.uint8)
        parts = pieces(slice(0, len(self)), self.shape)
        decode = lambda task: self._decode(self._rows[parts[task]])
        for task, decoded in enumerate(prefetched(decode, len(parts), self.shape, ahead=1)):
            pixels[parts[task]] = decoded
        return pixels
