"""Image classification data, from a source on disk to NumPy batches. See docs/data.md."""

from svrg_experiments.data.augment import RECIPE, Strength
from svrg_experiments.data.batches import Batch, TrainBatches, eval_batches, in_order
from svrg_experiments.data.dataset import Dataset, Description, describe, fingerprint, load
from svrg_experiments.data.inputs import Interface
from svrg_experiments.data.kinds import is_path
from svrg_experiments.data.source import Reading
from svrg_experiments.data.split import Split
from svrg_experiments.data.worker_count import default_workers

__all__ = [
    "RECIPE",
    "Batch",
    "Dataset",
    "Description",
    "Interface",
    "Reading",
    "Split",
    "Strength",
    "TrainBatches",
    "default_workers",
    "describe",
    "eval_batches",
    "fingerprint",
    "in_order",
    "is_path",
    "load",
]
