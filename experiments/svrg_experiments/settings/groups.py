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
    """How gradients are corrected. alpha is α-SVRG, and baseline is the base optimizer alone.
    `compare` takes --methods instead."""
    epochs: int = 30
    """The number of epochs."""
    batch_size: int = 64
    """The number of examples in one step, over all devices and micro-batches."""
    seed: int = 0
    """Decides the initial weights, the examples' order, the augmentation and dropout."""


@dataclasses.dataclass(frozen=True)
class Svrg:
    """The coefficient, snapshots and the cache."""

    alpha0: float = 0.75
    """The coefficient at the start of training, for the methods alpha and early."""
    schedule: ScheduleName = "linear"
    """How the coefficient of the method alpha falls."""
    early_fraction: float = 0.1
    """The share of the epochs after which the early schedule stops correcting."""
    window: int | None = None
    """Take a snapshot every this many batches, over those batches alone. It implies --cached."""
    snapshot_interval: int | None = None
    """The number of steps between snapshots. None means one epoch."""
    snapshot_batches: int | None = None
    """Estimate each snapshot's full gradient from this many random batches. None means all."""
    snapshot_draws: Literal["same", "fresh"] | None = None
    """Whether the snapshot's pass sees the same augmentation and dropout masks as the steps, or new
    ones. None means fresh if the run has --augment and no cache, and otherwise same."""
    optimal_batches: int | None = None
    """The method optimal computes each coefficient from this many random batches. None means
    all."""
    cached: bool = False
    """Store each batch's gradient at the snapshot, so that a step costs two gradients and not
    three."""
    cache_dtype: Literal["float32", "bfloat16", "int8", "int4"] = "float32"
    """The format of the cache, and of SAGA's gradient table."""
    cache_on_host: bool = False
    """Keep cached gradients in host memory."""
    cache_limit_gib: float = 4.0
    """The most memory that the cache or SAGA's gradient table may take on one device."""


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """The base optimizer and its learning rate."""

    optimizer: Literal["adamw", "sgd", "nadamw", "muon"] = "adamw"
    """The base optimizer."""
    learning_rate: float | None = None
    """The peak learning rate. None means 0.03 for SGD, and otherwise 4e-3."""
    rate_schedule: Literal["cosine", "constant", "plateau"] = "cosine"
    """What the learning rate does after the warm-up. plateau divides it by 10 when the batch loss
    stops falling."""
    final_rate: float = 1e-6
    """The learning rate at the end of the cosine decay."""
    warmup_epochs: float = 0.0
    """The length of the learning rate's linear warm-up."""
    plateau_epochs: int = 5
    """The number of epochs without improvement that count as a plateau."""
    weight_decay: float | None = None
    """None means 1e-4 for SGD, and otherwise 0.05. Biases, norms and embeddings are not decayed."""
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
    """Multiply the learning rate by this for each layer below the head."""
    drop_path: float | None = None
    """The probability of stochastic depth in the last block. None means the paper's value."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The precision of the model's matrix products. float32 means full precision, even on a TPU.
    The parameters are always float32."""


@dataclasses.dataclass(frozen=True)
class Data:
    """Which images, and at what size."""

    image_size: int | None = None
    """The width and height of the model's input. None keeps the size of small images, and otherwise
    means 224."""
    train_examples: int | None = None
    """Train on a fixed, class-balanced subset of this size."""
    val_examples: int | None = None
    """Validate on a fixed, class-balanced subset of this size."""
    classes: int | None = None
    """Keep only this many classes."""
    data_dir: str | None = None
    """Where TFDS data sets are prepared."""
    train_split: str | None = None
    """The split to train on, or several joined by +. None chooses it by the splits' names."""
    val_split: str | None = None
    """The split to validate on. Pass none to hold out a fifth of the training split."""
    reading: Reading = "auto"
    """auto looks for splits among the folders, and corrects unusual ranges of pixel values. plain
    treats each folder of --data, or of a named split, as a class, and leaves the pixels alone."""
    label_file: str = "auto"
    """A CSV, TSV, JSONL or Parquet file that labels the images of --data. auto looks for one in
    that folder. none takes the labels from the folders' names."""
    file_column: str | None = None
    """The label file's column of image names, as a heading or a number from 1. None finds it."""
    label_column: str | None = None
    """The label file's column of labels, which are then taken exactly as written. Pass FIRST..LAST
    for one-hot columns. For a TFDS data set, it names the feature that holds the labels."""
    split_column: str | None = None
    """The label file's column that says train, val or test. Pass none to ignore such a column."""
    label_encoding: str | None = None
    """The encoding of a label file that is not Unicode, such as windows-1252 or macintosh."""
    mean: tuple[float, ...] = ()
    """The mean to subtract from each channel, on a scale of 0 to 1. The default is that of
    --init-from, or else ImageNet's."""
    deviation: tuple[float, ...] = ()
    """The standard deviation by which each channel is then divided."""
    centre_share: float | None = None
    """The share of an image's side that evaluation keeps. The default is that of --init-from, or
    else 0.875, or 1 for images of up to 32 pixels."""
    resample: Resample | None = None
    """How evaluation resizes images. The default is that of --init-from, or else bicubic."""
    label_noise: float = 0.0
    """Give this share of the training images a wrong class. Every seed gets the same wrong
    labels."""


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Changes to the training images and labels."""

    augment: bool = False
    """Use the paper's crops, flips, RandAugment, erasing, mixup and CutMix."""
    crop: float = RECIPE.crop
    """With --augment: the strength of random crops, from 0 for none to 1 for the paper's."""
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
    """With --augment: the parameter of CutMix's beta distribution. 0 switches it off."""
    mix_group: int | None = None
    """With --augment: this many examples share one draw of mixup or CutMix. None means the
    batch."""
    label_smoothing: float = 0.0
    """Label smoothing, which applies to the training objective and not to evaluation."""


@dataclasses.dataclass(frozen=True)
class Records:
    """What is measured and kept."""

    train_loss: Literal["whole", "batches", "excess"] = "whole"
    """Which training loss to record. whole is the loss on all training images, without
    augmentation. batches is the mean over the epoch's steps. excess, for the model logistic under
    SGD, is how far the penalised objective is above its minimum."""
    eval_every: int = 1
    """The number of epochs between evaluations. The last epoch is always evaluated."""
    ema: float | None = None
    """Keep a moving average of the weights, with this decay in each step, and validate it too."""
    keep_best: bool = False
    """Also keep the weights of the epoch with the best validation top-1."""
    track_variance: bool = False
    """Record the paper's three measures of the gradients' variance."""
    track_coefficient: bool = False
    """Record the optimal coefficient, with its correlation and deviation ratio."""
    track_points: int = 1
    """How often the two --track flags measure in each epoch. A single measurement is halfway
    between two snapshots. Several are spread from the epoch's first step to its last."""
    track_every: int | None = None
    """Measure every this many steps, counted over the whole run. It replaces --track-points."""
    track_batches: int = 16
    """The number of random batches in each measurement."""


GROUPS = (Run, Svrg, Optimizer, Model, Data, Augmentation, Records)
