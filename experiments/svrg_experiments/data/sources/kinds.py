"""Maps the user's `data` string to the code that opens it."""

import os
from collections.abc import Callable
from typing import NamedTuple

from svrg_experiments.data.sources.digits import open_digits
from svrg_experiments.data.sources.folders import open_folder
from svrg_experiments.data.sources.npz import open_npz
from svrg_experiments.data.sources.presets import PRESETS
from svrg_experiments.data.sources.source import FOUND, NONE, LabelFile, Request, Source
from svrg_experiments.data.sources.tfds import PREFIX, open_tfds
from svrg_experiments.data.sources.tree import EXTENSIONS
from svrg_experiments.errors import UsageError


class Kind(NamedTuple):
    """A kind of source. `usage` is how an error message lists it."""

    usage: str
    matches: Callable[[str], bool]
    open: Callable[[Request], Source]


# The first match wins, so a name means the same in every working directory.
KINDS = (
    Kind("digits", lambda data: data == "digits", open_digits),
    Kind(", ".join(PRESETS), lambda data: data in PRESETS, open_tfds),
    Kind(f"{PREFIX}NAME", lambda data: data.startswith(PREFIX), open_tfds),
    Kind("a folder", lambda data: os.path.isdir(os.path.expanduser(data)), open_folder),
    Kind("an .npz file", lambda data: data.lower().endswith(".npz"), open_npz),
)


_REMEDIES = {
    "an archive. Unpack it, and pass the folder": ".zip .tar .gz .tgz .bz2 .xz .7z .rar .zst",
    "a single image. Pass a folder that has a subfolder for each class": " ".join(EXTENSIONS),
    "one array, without labels. Save both with numpy.savez(FILE, x=x, y=y)": ".npy",
}
_CONVERT = (
    "a kind that is not read. Load it in Python, and save it with numpy.savez(FILE, x=x, y=y). "
    "If it labels images, pass their folder, and this as --label-file"
)


def is_path(data: str) -> bool:
    return not any(kind.matches(data) for kind in KINDS[:3])


def open_source(request: Request) -> Source:
    for kind in KINDS:
        if kind.matches(request.data):
            labels = request.labels
            if kind.open is open_tfds:  # Its features are its columns.
                labels = labels._replace(label_column=None)
            if kind.open is not open_folder and labels not in (FOUND, LabelFile(NONE)):
                raise UsageError(f"A label file needs a folder of images, and not: {request.data}")
            return kind.open(request)
    if os.path.isfile(os.path.expanduser(request.data)):
        suffix = os.path.splitext(request.data)[1].lower()
        remedy = next(
            (text for text, ends in _REMEDIES.items() if suffix in ends.split()), _CONVERT
        )
        raise UsageError(f"This {suffix + ' ' if suffix else ''}file is {remedy}: {request.data}")
    raise UsageError(f"No such data (expected {', '.join(k.usage for k in KINDS)}): {request.data}")
