"""Image classification data, from a source on disk to NumPy batches. See the manual.

`dataset.py` opens one of the `sources/`, and chooses the examples of each `split.py`. From those
come the `batches/`, with any `augmentation/`, made in threads or in `workers/`.
"""

from svrg_experiments.data.augmentation.recipe import RECIPE, Strength
from svrg_experiments.data.augmentation.transforms import Framing, Normalisation, Resample
from svrg_experiments.data.batches.loading import Batch, TrainBatches, eval_batches, in_order
from svrg_experiments.data.dataset import Dataset, Description, describe, identify, load
from svrg_experiments.data.inputs import Interface
from svrg_experiments.data.sources.decoding import Tone
from svrg_experiments.data.sources.kinds import is_path
from svrg_experiments.data.sources.source import LabelFile, Reading
from svrg_experiments.data.split import Split
from svrg_experiments.data.workers.count import default_workers

__all__ = [
    "RECIPE",
    "Batch",
    "Dataset",
    "Description",
    "Framing",
    "Interface",
    "LabelFile",
    "Normalisation",
    "Reading",
    "Resample",
    "Split",
    "Strength",
    "Tone",
    "TrainBatches",
    "default_workers",
    "describe",
    "eval_batches",
    "identify",
    "in_order",
    "is_path",
    "load",
]
