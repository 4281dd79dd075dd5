"""Everything that decides a run's result."""

import dataclasses
import typing
from typing import Any

from svrg_experiments.data import Framing, LabelFile
from svrg_experiments.settings.checks import check, flag
from svrg_experiments.settings.groups import (
    GROUPS,
    WITH_SNAPSHOTS,
    Augmentation,
    Data,
    MethodName,
    Model,
    Optimizer,
    Records,
    Run,
    Svrg,
)

__all__ = [
    "GROUPS",
    "HOW_TO_READ",
    "WITH_SNAPSHOTS",
    "MethodName",
    "Settings",
    "flag",
    "from_record",
]

HOW_TO_READ = ("train_split", "val_split", "reading", *LabelFile._fields)

# The rate and the weight decay.
_OPTIMIZER_DEFAULTS = {
    "adamw": (4e-3, 0.05),
    "nadamw": (4e-3, 0.05),
    "muon": (4e-3, 0.05),
    "sgd": (0.03, 1e-4),
}

# A stored run may lack these. A new setting goes here, with the value that gives such a run.
_WHEN_ABSENT: dict[str, Any] = {
    "snapshot_batches": None,
    "label_noise": 0.0,
    "beta2": 0.999,
    "rand_augment": 9.0,
    "erase": 0.25,
    "mixup": 0.8,
    "cutmix": 1.0,
    "eval_every": 1,
    "init": "default",
    "init_from": None,
    "new_head": False,
    "layer_decay": 1.0,
    "final_rate": 1e-6,
    "nesterov": False,
    "epsilon": 1e-8,
    "decay_position_bias": True,
    "crop": 1.0,
    "flip": 0.5,
    "posterize_bits": 1,
    "mix_group": None,
    "ema": None,
    "keep_best": False,
    "track_every": None,
    "reading": "plain",
    "authors_vit_stem": False,
    "window": None,
    "label_file": "none",
    "file_column": None,
    "label_column": None,
    "split_column": None,
    "mean": (),
    "deviation": (),
    "train_split": None,
    "val_split": None,
    "centre_share": None,
    "resample": None,
    "snapshot_draws": "same",
    "label_encoding": None,
}


@dataclasses.dataclass(frozen=True)
class Settings(Records, Augmentation, Data, Model, Optimizer, Svrg, Run):
    """The settings of a run.

    Attributes:
        authors_vit_stem: Whether `init="authors"` includes ViT's stem. It is no flag: only a
            stored run can be without.
    """

    authors_vit_stem: bool = True

    def resolved(self) -> "Settings":
        """Checks the values, and fills in the defaults that depend on other settings."""
        rate, decay = _OPTIMIZER_DEFAULTS[self.optimizer]
        applies = self.init == "authors" and self.model in ("vit_tiny", "vit_base")
        cached = self.cached or self.window is not None
        draws_anew = self.augment and not cached and self.method in WITH_SNAPSHOTS
        settings = dataclasses.replace(
            self,
            learning_rate=rate if self.learning_rate is None else self.learning_rate,
            weight_decay=decay if self.weight_decay is None else self.weight_decay,
            authors_vit_stem=self.authors_vit_stem or not applies,
            cached=cached,
            snapshot_draws=self.snapshot_draws or ("fresh" if draws_anew else "same"),
        )
        check(settings)
        return settings

    def lasting(self, epochs: int) -> "Settings":
        """The same run with its whole schedule stretched."""
        warmup = self.warmup_epochs * epochs / self.epochs
        return dataclasses.replace(self, epochs=epochs, warmup_epochs=warmup)

    def evaluates(self, epoch: int) -> bool:
        """Whether the epoch with this number, from 1, ends with an evaluation."""
        return epoch % self.eval_every == 0 or epoch == self.epochs

    def changes(self) -> dict[str, Any]:
        """The settings that differ from the defaults."""
        default = dataclasses.asdict(Settings())
        changed = {k: v for k, v in dataclasses.asdict(self).items() if v != default[k]}
        if self.snapshot_draws == "same":  # What the defaults resolve to.
            del changed["snapshot_draws"]
        return changed

    def data_options(self) -> dict[str, Any]:
        """The arguments of `data.load` and `data.describe`."""
        names = ("data", "image_size", "train_examples", "val_examples", "classes", "data_dir")
        options = {name: getattr(self, name) for name in (*names, *HOW_TO_READ)}
        labels = LabelFile(*map(options.pop, LabelFile._fields))
        framing = Framing(self.centre_share, self.resample or "bicubic")
        return options | {"labels": labels, "framing": framing}


def from_record(record: dict[str, Any]) -> Settings:
    """Reads stored settings strictly."""
    hints, record = typing.get_type_hints(Settings), _WHEN_ABSENT | record
    if odd := sorted(set(hints) ^ set(record)):
        raise ValueError(f"the setting {odd[0]!r} is {'missing' if odd[0] in hints else 'unknown'}")
    if record["reading"] == "first":  # With splits of the usual names, which `stored_data` tries.
        record["reading"] = "plain"
    for name, hint in hints.items():
        value, options = record[name], typing.get_args(hint) or (hint,)
        options += tuple(x for option in options for x in typing.get_args(option))  # Literal | None
        if typing.get_origin(hint) is tuple:
            record[name] = tuple(map(float, value))
        elif not (
            value in options or type(value) in options or (type(value) is int and float in options)
        ):
            raise ValueError(f"the setting {name!r} cannot be {value!r}")
    return Settings(**record).resolved()
