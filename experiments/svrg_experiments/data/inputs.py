"""What a trained model takes and gives, and new data in that form."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

import numpy as np

from svrg_experiments.data.augmentation import transforms
from svrg_experiments.data.augmentation.transforms import Framing, Normalisation, Resample, Shape
from svrg_experiments.data.sources.decoding import Tone, decode
from svrg_experiments.data.sources.kinds import open_source
from svrg_experiments.data.sources.source import Request
from svrg_experiments.data.sources.table import Standard
from svrg_experiments.data.sources.tree import Folder, some
from svrg_experiments.data.split import Split
from svrg_experiments.errors import UsageError


@dataclasses.dataclass(frozen=True)
class Interface:
    """`standard` is set for a table of features, and the other three apply otherwise."""

    class_names: tuple[str, ...]
    image_shape: Shape
    tone: Tone
    standard: Standard | None
    normalisation: Normalisation
    framing: Framing

    def to_json(self) -> dict[str, Any]:
        """It says what another program must do to an image, to get what evaluation does."""
        framing = self.framing._replace(centre_share=self.framing.share(self.image_shape))
        steps = framing._asdict() | {"divide_by": 255, **self.normalisation._asdict()}
        steps["tone"] = self.tone._asdict()
        return {
            "class_names": self.class_names,
            "image_shape": self.image_shape,
            "preprocessing": {"table": self.standard._asdict()} if self.standard else steps,
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Interface":
        """Raises `KeyError`, `TypeError` or `ValueError` if it is damaged."""
        height, width, channels = map(int, record["image_shape"])
        steps = dict(record["preprocessing"])
        fields: Any = lambda name: {
            k: tuple(v) if isinstance(v, list) else v for k, v in dict(steps[name]).items()
        }
        framing = Framing(steps.get("centre_share", 1.0), steps.get("resample", "bicubic"))
        if not (0 < framing.share((0, 0, 0)) <= 1 and framing.resample in get_args(Resample)):
            raise ValueError(f"its crop and resampling are {tuple(framing)}")
        if "table" in steps:
            tone, standard, normalisation = Tone(), Standard(**fields("table")), transforms.USUAL[1]
        else:
            numbers = (tuple(map(float, steps[name])) for name in Normalisation._fields)
            tone, standard, normalisation = Tone(**fields("tone")), None, Normalisation(*numbers)
            if {*map(len, normalisation)} != {channels} or not all(normalisation.deviation):
                raise ValueError("its mean and deviation do not fit its channels")
        if not isinstance(record["class_names"], list):
            raise TypeError("its class names are not a list")
        names = tuple(map(str, record["class_names"]))
        return cls(names, (height, width, channels), tone, standard, normalisation, framing)


def labelled(
    interface: Interface, data: str, split: Literal["train", "val"], **options: Any
) -> tuple[Split, list[str]]:
    """Other data, labelled by the model's classes of the same names, and notes on them."""
    tone = None if interface.tone == Tone() else interface.tone
    source = open_source(Request(data, tone=tone, standard=interface.standard, **options))
    if (source.standard is None) != (interface.standard is None):
        wanted = "a table of features" if interface.standard else "images"
        raise UsageError(f"The model takes {wanted}, which does not match: {data}")
    examples, notes = source.train, list(source.notes)
    if source.val is None:
        notes.append("These data have no splits, so all of them are scored.")
    elif split == "val":
        examples = source.val
    rows = np.arange(len(examples))
    labels, known = examples.labels(rows), {name: i for i, name in enumerate(interface.class_names)}
    if unknown := [name for i in np.unique(labels) if (name := source.class_names[i]) not in known]:
        raise UsageError(
            f"The model has no class {some(unknown)}. Classes are matched by name, and it has "
            f"{some(interface.class_names, 10)}: {data}"
        )
    places = np.array([known.get(name, 0) for name in source.class_names])
    result = Split(examples, rows, interface.image_shape, interface.framing, in_memory=False)
    return result.relabelled(places[labels]).normalised(interface.normalisation), notes


def unlabelled(interface: Interface, paths: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each example's name, and the example as the model takes it."""
    if missing := [path for path in paths if not os.path.exists(path)]:
        raise UsageError(f"No such file or folder: {some(missing)}")
    for path in paths:
        if interface.standard:
            rows = interface.standard.apply(_features(path, len(interface.standard.mean)))
            yield from ((f"{path}[{index}]", row) for index, row in enumerate(rows))
            continue
        files = Folder(path).images() if os.path.isdir(path) else [path]
        if not files:
            raise UsageError(f"There are no images in: {path}")
        for file in files:
            image = decode(file, file, interface.image_shape[2], interface.tone)
            pixels = transforms.centre_crop(image, interface.image_shape, interface.framing)
            yield file, transforms.normalise(pixels[None], interface.normalisation)[0]


def _features(path: str, count: int) -> np.ndarray:
    wanted = f"The model takes an .npy file of finite numbers, of shape (N, {count})"
    try:
        with open(path, "rb") as file:
            rows = np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, IsADirectoryError) as error:
        raise UsageError(f"{wanted}, and not: {path}") from error
    if rows.shape[1:] != (count,) or rows.dtype.kind not in "buif" or not np.isfinite(rows).all():
        raise UsageError(f"{wanted}. This is {rows.dtype} of shape {rows.shape}: {path}")
    return rows
