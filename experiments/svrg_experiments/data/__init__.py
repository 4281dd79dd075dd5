"""Image classification data, from a source on disk to NumPy batches. See docs/data.md."""

from svrg_experiments.data.augment import Strength
from svrg_experiments.data.batches import Batch, TrainBatches, eval_batches
from svrg_experiments.data.dataset import Dataset, Description, describe, load
from svrg_experiments.data.split import Split

__all__ = [
    "Batch",
    "Dataset",
    "Description",
    "Split",
    "Strength",
    "TrainBatches",
    "describe",
    "eval_batches",
    "load",
]
