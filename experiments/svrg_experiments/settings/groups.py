"""The settings, in the groups that `--help` shows. Each field is a flag of the command."""

import dataclasses
from typing import Literal

from svrg_experiments.data import RECIPE, Reading, Resample

MethodName = Literal[
    "baseline",
    "svrg",
    "alpha",
    "early",
    "optimal",
    "adaptive",
    "saga",
    "adaptive_saga",
    "mars",
    "exact_mars",
    "replayed",
]
WITH_SNAPSHOTS = ("svrg", "alpha", "early", "optimal", "adaptive")
ScheduleName = Literal[
    "linear",
    "quadratic",
    "geometric",
    "double_linear",
    "double_quadratic",
    "double_geometric",
    "early",
    "constant",
]


@dataclasses.dataclass(frozen=True)
class Run:
    """What to train."""

    model: str = "mlp4"
    """One of the names that `svrg-optax models` prints, or your own package.module:factory."""
    data: str = "digits"
    """digits, an image folder, an .npz file, a name such as cifar10, or tfds:NAME."""
    method: MethodName = "alpha"
    """How gradients are corrected."""
    epochs: int = 30
    """Passes over the training data."""
    batch_size: int = 64
    """Examples in one step, over all devices and micro-batches."""
    seed: int = 0
    """Decides initialisation, order, augmentation and stochastic depth."""


@dataclasses.dataclass(frozen=True)
class Svrg:
    """The coefficient, snapshots and the cache."""

    alpha0: float = 0.75
    """The first coefficient of the methods alpha and early."""
    schedule: ScheduleName = "linear"
    """How the coefficient of the method alpha falls."""
    early_fraction: float = 0.1
    """The share of epochs before the early schedule switches off."""
    window: int | None = None
    """Take a snapshot every this many batches, over those batches alone. It implies --cached."""
    snapshot_interval: int | None = None
    """Steps between snapshots. None is one epoch."""
    snapshot_batches: int | None = None
    """Estimate each snapshot's full gradient from this many random batches. None is all."""
    snapshot_draws: Literal["same", "fresh"] | None = None
    """Whether the snapshot's pass sees the same augmentation and dropout masks as the steps, or new
    ones. None means fresh if the run has --augment and no cache, and otherwise same."""
    optimal_batches: int | None = None
    """Random batches behind each coefficient of the method optimal. None is the whole epoch."""
    cached: bool = False
    """Keep each batch's snapshot gradient, and do not recompute it."""
    cache_dtype: Literal["float32", "bfloat16", "int8", "int4"] = "float32"
    """The format of cached gradients, and of SAGA's table."""
    cache_on_host: bool = False
    """Keep cached gradients in host memory."""
    cache_limit_gib: float = 4.0
    """The most that a cache or table may take on one device."""


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """The base optimizer and its rate."""

    optimizer: Literal["adamw", "sgd", "nadamw", "muon"] = "adamw"
    """The base optimizer."""
    learning_rate: float | None = None
    """The peak rate. None is 0.03 for SGD, and otherwise 4e-3."""
    rate_schedule: Literal["cosine", "constant", "plateau"] = "cosine"
    """After warm-up: decay, stay, or divide by 10 when the batch loss stalls."""
    final_rate: float = 1e-6
    """Where the cosine decay ends."""
    warmup_epochs: float = 0.0
    """Length of the linear warm-up."""
    plateau_epochs: int = 5
    """Epochs without improvement that count as a plateau."""
    weight_decay: float | None = None
    """None is 1e-4 for SGD, and otherwise 0.05. Biases, norms and embeddings are exempt."""
    decay_position_bias: bool = True
    """Whether weight decay applies to Swin's table of position biases."""
    momentum: float = 0.9
    """The momentum of SGD, Muon and MARS, or Adam's first beta."""
    nesterov: bool = False
    """Give SGD Nesterov's momentum."""
    beta2: float = 0.999
    """Adam's second beta."""
    epsilon: float = 1e-8
    """Adam's epsilon."""
    clip_norm: float | None = None
    """Clip the corrected gradient to this global norm."""
    accumulate: int = 1
    """Compute each batch's gradient in this many micro-batches."""


@dataclasses.dataclass(frozen=True)
class Model:
    """How the model starts and computes."""

    init: Literal["default", "authors"] = "default"
    """Whether the MLPs, Mixer and the stems of Swin and ViT start as in the authors' code."""
    init_from: str | None = None
    """Fine-tune: start from a run's folder, an exported file, or timm's weights."""
    new_head: bool = False
    """With --init-from: start the last layer afresh, even if the classes are the same."""
    layer_decay: float = 1.0
    """Multiply the rate by this for each layer below the head."""
    drop_path: float | None = None
    """The rate of stochastic depth. None is the paper's for the model."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The model's products: float32 is full precision on a TPU too. Parameters stay float32."""


@dataclasses.dataclass(frozen=True)
class Data:
    """Which images, and at what size."""

    image_size: int | None = None
    """The side of the model's input. None keeps small images as they are, and is otherwise 224."""
    train_examples: int | None = None
    """Train on a fixed, class-balanced subset of this size."""
    val_examples: int | None = None
    """Validate on a fixed, class-balanced subset of this size."""
    classes: int | None = None
    """Keep only this many classes."""
    data_dir: str | None = None
    """Where TFDS data sets are prepared."""
    train_split: str | None = None
    """The split to train on, or several joined by +. None goes by the splits' names."""
    val_split: str | None = None
    """The same for validation. none holds out a share of the training split."""
    reading: Reading = "auto"
    """auto finds splits and contrast. plain takes each folder of --data, or of a named split, for
    a class, and pixels as they are."""
    label_file: str = "auto"
    """A CSV or the like that labels the images of --data. auto looks for one there. none goes by
    the folders."""
    file_column: str | None = None
    """Its column of image names, by heading or by number from 1. None finds it."""
    label_column: str | None = None
    """The same for the labels, which are then taken as written. FIRST..LAST are one-hot. For a TFDS
    data set, the feature that holds the labels."""
    split_column: str | None = None
    """The same for train, val and test. none ignores such a column."""
    label_encoding: str | None = None
    """The encoding of a label file that is not Unicode, such as windows-1252 or macintosh."""
    mean: tuple[float, ...] = ()
    """What to subtract from each channel's values, of 0 to 1. By default that of --init-from, or
    else ImageNet's."""
    deviation: tuple[float, ...] = ()
    """What to divide them by then."""
    centre_share: float | None = None
    """How much of an image's side evaluation keeps. By default that of --init-from, or else 0.875,
    and 1 at 32 pixels or fewer."""
    resample: Resample | None = None
    """How evaluation resizes. By default as for --init-from, or else bicubic."""
    label_noise: float = 0.0
    """Give this share of the training images another class. It is the same for every seed."""


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Changes to the training images and labels."""

    augment: bool = False
    """Use the paper's crops, flips, RandAugment, erasing, mixup and CutMix."""
    crop: float = RECIPE.crop
    """With --augment: how far crops stray from the whole image, up to the recipe's 1."""
    flip: float = RECIPE.flip
    """With --augment: the chance of a horizontal flip."""
    rand_augment: float = RECIPE.rand_augment
    """With --augment: RandAugment's magnitude, up to 10. 0 switches it off."""
    posterize_bits: int = RECIPE.posterize_bits
    """With --augment: the fewest bits that RandAugment's Posterize keeps."""
    erase: float = RECIPE.erase
    """With --augment: the chance of random erasing."""
    mixup: float = RECIPE.mixup
    """With --augment: the parameter of mixup's beta distribution. 0 switches it off."""
    cutmix: float = RECIPE.cutmix
    """With --augment: the same for CutMix."""
    mix_group: int | None = None
    """With --augment: draw mixup or CutMix once for each this many rows. None is the batch."""
    label_smoothing: float = 0.0
    """In the training objective only."""


@dataclasses.dataclass(frozen=True)
class Records:
    """What is measured and kept."""

    train_loss: Literal["whole", "batches", "excess"] = "whole"
    """Record the loss on the whole clean training set, the mean over the epoch's batches, or, for
    logistic under SGD, the penalised objective's excess over its exact minimum."""
    eval_every: int = 1
    """Epochs between evaluations. The last epoch always has one."""
    ema: float | None = None
    """Keep a moving average of the weights, with this decay in each step, and validate it too."""
    keep_best: bool = False
    """Also keep the weights of the epoch with the best validation top-1."""
    track_variance: bool = False
    """Record the three variance metrics."""
    track_coefficient: bool = False
    """Record the optimal coefficient, with its correlation and deviation ratio."""
    track_points: int = 1
    """Measurements in each epoch: 1 is halfway between two snapshots, and more run from its first
    step to its last."""
    track_every: int | None = None
    """Steps between measurements, counted over the whole run, in place of --track-points."""
    track_batches: int = 16
    """Random batches behind each measurement."""


GROUPS = (Run, Svrg, Optimizer, Model, Data, Augmentation, Records)
