"""A run's folder: its lock, its settings and its records."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from svrg_experiments import data
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, flag, from_record

FORMAT_VERSION = 1

Row = dict[str, Any]

# These do not change a result. The data are compared by their fingerprint, not by their path.
_FREE = ("data", "data_dir", "cache_limit_gib", "cache_on_host")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, however it ends."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise UsageError(f"Another process is already running in: {folder}") from None
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def claim(folder: Path, settings: Settings, dataset: data.Dataset) -> None:
    """Records the settings in a new folder, or checks that an old one has the same."""
    if not (folder / "settings.json").exists():
        if any(
            (folder / name).exists() for name in ("metrics.jsonl", "checkpoints", "tensorboard")
        ):
            raise UsageError(
                f"There are results but no settings.json in {folder}. Use another --out"
            )
        record = {
            "format_version": FORMAT_VERSION,
            "data_fingerprint": dataset.fingerprint,
            "class_names": dataset.class_names,
            "image_shape": dataset.image_shape,
            "settings": dataclasses.asdict(settings),
        }
        write_whole(folder / "settings.json", json.dumps(record, indent=2) + "\n")
    check(folder, settings, dataset.fingerprint)


def check(folder: Path, settings: Settings, fingerprint: str) -> None:
    stored, stored_fingerprint = read_settings(folder)
    changes = [
        f"{flag(name)} {old} (now {getattr(settings, name)})"
        for name, old in dataclasses.asdict(stored).items()
        if name not in _FREE and old != getattr(settings, name)
    ]
    if fingerprint != stored_fingerprint and not changes:
        changes = [f"other images or labels, from --data {stored.data}"]
    if changes:
        raise UsageError(f"{folder} holds a run with {', '.join(changes)}. Use another --out")


def has_first_presets(out: Path, pattern: str) -> bool:
    """Whether the first release began a run at `pattern` in `out`, which then keeps its presets."""
    for path in out.glob(f"{pattern}settings.json"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if "init" not in json.loads(path.read_bytes())["settings"]:
                return True
    return False


def read_settings(folder: Path) -> tuple[Settings, str]:
    """Returns the settings and the data's fingerprint."""
    path = folder / "settings.json"
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version == FORMAT_VERSION:
            return from_record(record["settings"]), record["data_fingerprint"]
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Is it a run's folder?") from error
    except (ValueError, KeyError, TypeError) as error:
        raise UsageError(f"{path} is damaged, or from a newer release: {error}") from error
    raise UsageError(
        f"{path} has format {version!r}, and this release reads {FORMAT_VERSION}. Upgrade"
    )


def read_labels(folder: Path) -> tuple[tuple[str, ...], tuple[int, int, int]] | None:
    """The class names and the image's shape, which the first release did not store."""
    read_settings(folder)
    record = json.loads((folder / "settings.json").read_bytes())
    if "class_names" not in record:
        return None
    try:
        height, width, channels = map(int, record["image_shape"])
        return tuple(map(str, record["class_names"])), (height, width, channels)
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(f"{folder / 'settings.json'} is damaged: {error}") from error


def read_rows(folder: Path, count: int) -> list[Row]:
    """Returns the first `count` rows. Any after them, whole or torn, are not looked at."""
    path = folder / "metrics.jsonl"
    try:
        lines = path.read_text("utf-8-sig").splitlines()[:count] if count else []
        rows = [json.loads(line) for line in lines]
        if [row["epoch"] for row in rows] != list(range(1, count + 1)):
            raise ValueError(f"the checkpoint needs the rows of epochs 1 to {count}")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UsageError(f"{path} is damaged: {error}") from error
    return rows


def write_rows(folder: Path, rows: list[Row]) -> None:
    write_whole(folder / "metrics.jsonl", "".join(json.dumps(row) + "\n" for row in rows))


def append_row(folder: Path, row: Row) -> None:
    _write(folder / "metrics.jsonl", "a", json.dumps(row) + "\n")


def write_whole(path: Path, text: str | bytes) -> None:
    """Leaves the old file or the new one, whenever the process is killed."""
    partial = path.with_name(path.name + ".partial")
    _write(partial, "w", text)
    partial.replace(path)


def _write(path: Path, mode: str, text: str | bytes) -> None:
    with path.open(mode + "b") as file:
        file.write(text.encode() if isinstance(text, str) else text)
        file.flush()
        os.fsync(file.fileno())
