"""Reads a TFDS data set that is prepared as ArrayRecord, without TensorFlow or the network."""

import dataclasses
import json
import os
import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from svrg_experiments.data.sources import splits
from svrg_experiments.data.sources.decoding import decode, read_size
from svrg_experiments.data.sources.presets import PRESETS
from svrg_experiments.data.sources.source import NONE, Request, Source
from svrg_experiments.errors import UsageError

PREFIX = "tfds:"

_NAME = re.compile(r"(?P<name>\w+)(/(?P<config>\w[\w.=+-]*))?(:(?P<version>\d+\.\d+\.\d+))?")
_VERSION = re.compile(r"\d+\.\d+\.\d+")
_UNKNOWN = -1


@dataclasses.dataclass(frozen=True)
class _Schema:
    image_key: str
    label_key: str
    channels: int
    class_names: tuple[str, ...]
    has_usual_labels: bool


class RecordExamples:
    """One split. Images are taken from the records undecoded, and decoded as files are."""

    def __init__(self, builder: Any, split: str, schema: _Schema) -> None:
        import tensorflow_datasets as tfds

        self._schema = schema
        self._where = f"split {split} of {builder.data_dir}"
        info = builder.info
        sizes = [info.splits[part].num_bytes for part in split.split("+")]
        self._signature = f"{info.full_name} {split} {sizes}".encode()
        if not schema.has_usual_labels:
            self._signature += schema.label_key.encode()
        try:
            # ArrayRecord's own reader, which a worker can unpickle without the rest of TFDS.
            self._records = builder.as_data_source(
                split,
                deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES,
                file_format="array_record",
            ).data_source
        except (OSError, RuntimeError, ValueError) as error:
            raise UsageError(f"Cannot read the records ({error}): {self._where}") from error
        # A label costs a read of its whole record, so each is read when first needed, and kept.
        self._labels = np.full(len(self._records), _UNKNOWN)

    def __len__(self) -> int:
        return len(self._labels)

    def is_labelled(self) -> bool:
        """False for a test split whose labels are withheld."""
        return len(self) > 0 and self._read(0)[1] != _UNKNOWN

    def labels(self, rows: np.ndarray) -> np.ndarray:
        for row in rows[self._labels[rows] == _UNKNOWN]:
            if not 0 <= (label := self._read(row)[1]) < len(self._schema.class_names):
                raise UsageError(f"The label {label} is not a class: {self._name(row)}")
        return self._labels[rows]

    def size(self, row: int) -> tuple[int, int]:
        return read_size(self._read(row)[0], self._name(row))

    def image(self, row: int) -> Image.Image:
        return decode(self._read(row)[0], self._name(row), self._schema.channels)

    def encoded(self, row: int) -> bytes:
        return self._read(row)[0]

    def identity(self, rows: np.ndarray) -> bytes:
        return self._signature + rows.astype("<i8").tobytes()

    def _read(self, row: int) -> tuple[bytes, int]:
        from google.protobuf.message import DecodeError
        from tensorflow_datasets.proto import tf_example_pb2

        try:
            fields = tf_example_pb2.Example.FromString(self._records[int(row)]).features.feature
            image = fields[self._schema.image_key].bytes_list.value[0]
            label = fields[self._schema.label_key].int64_list.value[0]
        except (DecodeError, IndexError, OSError, RuntimeError, ValueError) as error:
            raise UsageError(f"Cannot read the record ({error}): {self._name(row)}") from error
        if 0 <= label < len(self._schema.class_names):
            self._labels[row] = label
        return image, label

    def _name(self, row: int) -> str:
        return f"record {row} in {self._where}"


def open_tfds(request: Request) -> Source:
    """Also one of the paper's ten, which has its own splits unless others are named."""
    preset, notes = PRESETS.get(request.data), list[str]()
    name = preset.tfds_name if preset else request.data.removeprefix(PREFIX)
    builder, schema = _open_builder(name, request)
    if preset:
        train_split, val_split = (
            request.train_split or preset.train,
            request.val_split or preset.val,
        )
        request = dataclasses.replace(request, train_split=train_split, val_split=val_split or NONE)
    is_labelled = lambda split: RecordExamples(builder, split, schema).is_labelled()
    chosen = splits.choose([*map(str, builder.info.splits)], request, notes, is_labelled)
    train, val = ("+".join(names) for names in chosen)
    held = RecordExamples(builder, val, schema) if val else None
    share = preset.holdout if preset and not preset.val else Source.holdout
    examples = RecordExamples(builder, train, schema)
    return Source(examples, held, schema.class_names, schema.channels, tuple(notes), share)


def _open_builder(name: str, request: Request) -> tuple[Any, _Schema]:
    root = request.data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
    if "://" in root:
        raise UsageError(f"The TFDS data folder must be local or mounted: {root}")
    root = os.path.expanduser(root)
    folder = _find_prepared(name, Path(root))
    if folder is None:
        is_folder = os.path.isdir(request.data)
        hint = f" (for the folder here, write ./{request.data})" if is_folder else ""
        raise UsageError(f"{name} is not prepared in {root}{hint}; {_how_to_prepare(name, root)}")

    import tensorflow_datasets as tfds

    # TFDS has no public switch for its look-ups on Google Cloud Storage.
    tfds.core.utils.gcs_utils._is_gcs_disabled = True
    try:
        builder = tfds.builder_from_directory(folder)
    # TFDS passes on whatever its parsers raise, often after a long preamble.
    except Exception as error:
        cause = str(error).strip().rpartition("\n")[2]
        raise UsageError(f"Cannot read the TFDS metadata ({cause}): {folder}") from error
    if tfds.core.FileFormat.ARRAY_RECORD not in builder.info.available_file_formats():
        raise UsageError(
            f"{folder} is not in the ArrayRecord format; move it away or choose another "
            f"--data-dir, then {_how_to_prepare(name, root)}"
        )
    return builder, _read_schema(builder, request.labels.label_column)


def _find_prepared(name: str, root: Path) -> Path | None:
    """The folder of the newest version. TFDS's own search by name may consult remote indexes."""
    if not (parts := _NAME.fullmatch(name)):
        raise UsageError(f"Expected tfds:NAME, with an optional /CONFIG and :1.2.3, not: {name}")
    folder = root / parts["name"]
    defaults = folder / ".config" / "metadata.json"
    if parts["config"]:
        folder /= parts["config"]
    elif defaults.is_file():
        try:
            folder /= json.loads(defaults.read_text())["default_config_name"]
        except (KeyError, OSError, RecursionError, ValueError) as error:
            raise UsageError(f"Cannot read the default config's name: {defaults}") from error
    found = (info.parent for info in folder.glob(f"{parts['version'] or '*'}/dataset_info.json"))
    versions = [path for path in found if _VERSION.fullmatch(path.name)]
    return max(versions, key=lambda path: tuple(map(int, path.name.split("."))), default=None)


def _how_to_prepare(name: str, root: str) -> str:
    code = (
        f'import tensorflow_datasets as tfds; tfds.builder("{name}", '
        f'data_dir={json.dumps(root, ensure_ascii=False)}, file_format="array_record")'
        ".download_and_prepare()"
    )
    return f"run: pip install 'svrg-optax[prepare]' && python -c {shlex.quote(code)}"


def _read_schema(builder: Any, label_column: str | None) -> _Schema:
    import tensorflow_datasets as tfds

    info = builder.info
    features = dict(info.features.items()) if hasattr(info.features, "items") else {}

    of_kind = lambda kind: [key for key, feature in features.items() if isinstance(feature, kind)]

    def usual(keys: list[str], name: str) -> str | None:
        preferred = [key for key in (*(info.supervised_keys or ()), name) if key in keys]
        return (preferred or keys)[0] if preferred or len(keys) == 1 else None

    labels = of_kind(tfds.features.ClassLabel)
    image_key = usual(of_kind(tfds.features.Image), "image")
    if image_key is None or not labels:
        raise UsageError(
            f"Expected one {'ClassLabel' if image_key else 'Image'} feature among "
            f"{', '.join(sorted(features))}: {builder.data_dir}"
        )
    label_key = label_column or usual(labels, "label")
    if label_key is None or label_key not in labels:
        raise UsageError(
            f"Pass --label-column with one of the class labels {', '.join(sorted(labels))}, for: "
            f"{builder.data_dir}"
        )
    if features[image_key].np_dtype not in (np.uint8, np.uint16):
        # TFDS packs the bytes of each float into an RGBA pixel, which would decode as colours.
        raise UsageError(f"Floating-point images are not supported: {builder.data_dir}")
    channels = 1 if features[image_key].shape[-1] == 1 else 3
    names = tuple(features[label_key].names)
    return _Schema(image_key, label_key, channels, names, label_key == usual(labels, "label"))
