"""A run's folder: its settings and its records."""

import contextlib
import dataclasses
import errno
import json
import os
import shlex
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from svrg_experiments import data, models
from svrg_experiments.data.sources.tree import some
from svrg_experiments.errors import DAMAGE, UsageError
from svrg_experiments.runs import extension, model_fingerprint, stored_data
from svrg_experiments.settings import HOW_TO_READ, Settings, flag, from_record

FORMAT_VERSION = 1
LATEST, WITHIN = "checkpoints", "mid-epoch"  # Their folders, at the end of an epoch and in one.

Row = dict[str, Any]

# These do not change a result. The data are compared by their fingerprint, not by their path
# or by the flags that read them.
FREE = ("data", "data_dir", "cache_limit_gib", "cache_on_host", *HOW_TO_READ)
_RESULTS = ("metrics.jsonl", LATEST, WITHIN, "tensorboard")
# What bucket mounts answer. gcsfuse says "Too many open files" for a folder over its limit.
_REFUSED_RENAME = (errno.EMFILE, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.EXDEV, errno.EIO)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            remedy = ". The disk is full: make room, and the same command resumes"
        elif error.filename2 and error.errno in _REFUSED_RENAME:
            remedy = (
                ". The file system refused a rename, which is how a checkpoint is finished. With "
                "gcsfuse, use a bucket with a hierarchical namespace. Otherwise use another --out"
            )
        raise UsageError(f"Cannot write {path}: {error.strerror}{remedy}") from error


def make(directory: Path) -> None:
    with writing(directory):
        directory.mkdir(exist_ok=True)


def check_renaming(folder: Path) -> None:
    """Finds a mounted bucket that cannot finish a checkpoint, before any training is lost to it."""
    with writing(folder):
        shutil.rmtree(probe := folder / ".probe", ignore_errors=True)
        try:
            (probe / "old").mkdir(parents=True)
            (probe / "old" / "file").touch()
            (probe / "old").rename(probe / "new")
        finally:
            shutil.rmtree(probe, ignore_errors=True)


def names(folder: Path) -> list[str]:
    """NFS remembers that a name was missing, for up to a minute. A listing asks for no name."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def numbers(folder: Path, kind: str) -> list[int]:
    """The checkpoints of one kind. One that was cut short does not count: it has another name."""
    found = names(folder / kind) if kind in names(folder) else []
    return sorted(int(name) for name in found if name.isdecimal())


def claim(folder: Path, settings: Settings, dataset: data.Dataset, network: models.Network) -> None:
    """Records the settings in a folder with no work in it, or checks that they are the same."""
    path = folder / "settings.json"
    if not path.exists() and any((folder / name).exists() for name in _RESULTS):
        raise UsageError(f"There are results but no settings.json in {folder}. Use another --out")
    if path.exists() and (stored := read_settings(folder)[0]) and has_work(folder):
        is_longer = extension.check(folder, stored, settings, _changed(stored, settings))
        epochs, record = stored.epochs if is_longer else settings.epochs, _record(folder)
        check(folder, dataclasses.replace(settings, epochs=epochs), dataset)
        if then := record.get(model_fingerprint.KEY):
            model_fingerprint.check(folder, then, network, settings.dtype)
        if is_longer:
            record["settings"]["epochs"] = settings.epochs
            write_whole(path, json.dumps(record, indent=2) + "\n")
        return
    paths = {"data_dir": settings.data_dir}
    if data.is_path(settings.data):
        paths["data"] = settings.data
        inside = Path(settings.data, settings.label_file).expanduser().exists()
        if not inside and Path(settings.label_file).expanduser().is_file():
            paths["label_file"] = settings.label_file
    record = {
        "format_version": FORMAT_VERSION,
        "data_fingerprint": dataset.fingerprint,
        "settings": dataclasses.asdict(settings),
        "places": {key: os.path.abspath(os.path.expanduser(x)) for key, x in paths.items() if x},
        **dataset.interface.to_json(),
    }
    if models.is_own(settings.model):
        record[model_fingerprint.KEY] = model_fingerprint.of(network)
    write_whole(path, json.dumps(record, indent=2) + "\n")


def has_work(folder: Path) -> bool:
    rows = folder / "metrics.jsonl"
    saved = bool(numbers(folder, LATEST) or numbers(folder, WITHIN))
    return saved or (rows.exists() and b"\n" in rows.read_bytes())


def check(folder: Path, settings: Settings, dataset: data.Dataset) -> None:
    stored, identity = read_settings(folder)
    if changed := _changed(stored, settings):
        if "authors_vit_stem" in changed:
            raise UsageError(
                f"{folder} holds a run whose ViT began with another stem than a new run's. Finish "
                f"it with `svrg-optax train --out {folder}`, or use another --out"
            )
        found = (f"{flag(x)} {getattr(stored, x)} (now {getattr(settings, x)})" for x in changed)
        raise UsageError(
            f"{folder} holds a run with {', '.join(found)}. Use another --out, or those values"
        )
    if not identity.matches(dataset.fingerprint, dataset.tone):
        check_reading(folder, settings, dataset)
        raise UsageError(
            f"{folder} holds a run with other images or labels, from --data {stored.data}. To "
            f"train on from its weights, pass --init-from {folder} and another --out"
        )


def check_reading(folder: Path, settings: Settings, dataset: data.Dataset | None) -> None:
    """Raises if the data are those of the run in `folder`, but other flags read them as it did."""
    try:
        stored, identity = read_settings(folder)
        if dataset and identity.matches(dataset.fingerprint, dataset.tone):
            return
        moved = dataclasses.replace(stored, data=settings.data, data_dir=settings.data_dir)
        old = vars(stored_data.as_read(moved, identity))
    except UsageError:
        return
    if wanted := [name for name in HOW_TO_READ if old[name] != getattr(settings, name)]:
        flags = " ".join(f"{flag(name)} {shlex.quote(str(old[name]))}" for name in wanted)
        raise UsageError(
            f"{folder} holds a run that read other images or labels from {settings.data}. To read "
            f"them as it did, pass {flags}"
        )


def _changed(stored: Settings, settings: Settings) -> list[str]:
    return [
        name
        for name, old in vars(stored).items()
        if name not in FREE and old != getattr(settings, name)
    ]


def begun_with(folder: Path) -> dict[str, Any]:
    """The settings as they are stored, or none if the folder holds no work."""
    return (
        _record(folder)["settings"] if has_work(folder) and "settings.json" in names(folder) else {}
    )


def begun_inside(folder: Path) -> list[dict[str, Any]]:
    """The stored settings of each run with work in a folder of `compare` or `study`."""
    return [stored for run in _runs_inside(folder) if (stored := begun_with(Path(run)))]


def read_settings(folder: Path) -> tuple[Settings, stored_data.Identity]:
    record, interface = _record(folder), read_interface(folder)
    tone = interface.tone if interface else data.Tone()
    return from_record(record["settings"]), stored_data.Identity(record["data_fingerprint"], tone)


def read_interface(folder: Path) -> data.Interface | None:
    """None for a run of the first release."""
    record = _record(folder)
    try:
        return data.Interface.from_json(record) if "class_names" in record else None
    except DAMAGE as error:
        raise UsageError(f"{folder / 'settings.json'} is damaged: {error}") from error


def read_places(folder: Path) -> dict[str, str]:
    """Where `data`, `data_dir` and a `label_file` outside the data were, as absolute paths."""
    places = _record(folder).get("places")
    return {key: str(path) for key, path in places.items()} if isinstance(places, dict) else {}


def _record(folder: Path) -> dict[str, Any]:
    path = folder / "settings.json"
    if not path.exists() and (inner := sorted(_runs_inside(folder))):
        raise UsageError(f"{folder} holds several runs. Pass one of them: {some(inner, 8)}")
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version == FORMAT_VERSION:
            from_record(record["settings"]), record["data_fingerprint"].encode()
            return record
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Is it a run's folder?") from error
    except DAMAGE as error:
        raise UsageError(f"{path} is damaged, or from a newer release: {error}") from error
    raise UsageError(
        f"{path} has format {version!r}, and this release reads {FORMAT_VERSION}. Upgrade"
    )


def _runs_inside(folder: Path) -> list[str]:
    """Those of `compare` and of `study`."""
    return [str(x.parent) for at in ("*", "runs/*/*") for x in folder.glob(f"{at}/settings.json")]


def read_rows(folder: Path, count: int) -> list[Row]:
    """Returns the first `count` rows. Any after them, whole or torn, are not looked at."""
    path = folder / "metrics.jsonl"
    try:
        lines = path.read_text("utf-8-sig").splitlines()[:count] if count else []
        rows = [json.loads(line) for line in lines]
        if [row["epoch"] for row in rows] != list(range(1, count + 1)):
            raise ValueError(f"the checkpoint needs the rows of epochs 1 to {count}")
    except (OSError, *DAMAGE) as error:
        raise UsageError(f"{path} is damaged: {error}") from error
    return rows


def write_rows(folder: Path, rows: list[Row]) -> None:
    write_whole(folder / "metrics.jsonl", "".join(json.dumps(row) + "\n" for row in rows))


def append_row(folder: Path, row: Row) -> None:
    with writing(path := folder / "metrics.jsonl"):
        _write(path, "a", json.dumps(row) + "\n")


def write_whole(path: Path, text: str | bytes) -> None:
    """Leaves the old file or the new one, whenever the process is killed."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        try:
            _write(partial, "w", text)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _write(path: Path, mode: str, text: str | bytes) -> None:
    with path.open(mode + "b") as file:
        file.write(text.encode() if isinstance(text, str) else text)
        file.flush()
        os.fsync(file.fileno())
