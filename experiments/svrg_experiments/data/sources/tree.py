"""A folder and everything below it, as a file browser would show it."""

import dataclasses
import functools
import os
import unicodedata
from collections.abc import Iterator, Sequence

from svrg_experiments.errors import UsageError, one_line

EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif"),
    *(".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm", ".pnm"),
)
_SYSTEM_NAMES = {"__macosx", "__pycache__", "@eadir", "desktop.ini", "ehthumbs.db", "thumbs.db"}


@dataclasses.dataclass(frozen=True)
class Folder:
    """It is read only as far as it is asked about."""

    path: str
    ancestors: tuple[str, ...] = ()  # Real paths, to find a link that leads in a circle.

    @property
    def name(self) -> str:
        return one_line(composed(os.path.basename(self.path.rstrip(os.sep))))

    @functools.cached_property
    def entries(self) -> list["Folder | str"]:
        """Folders and the paths of files, in an order that is the same on every system."""
        real = os.path.realpath(self.path)
        if real in self.ancestors:
            raise UsageError(f"A link leads back to a folder that contains it: {self.path}")
        try:
            with os.scandir(self.path) as found:
                shown = [
                    e for e in found if e.name[0] != "." and e.name.lower() not in _SYSTEM_NAMES
                ]
        except OSError as error:
            raise UsageError(f"Cannot read the folder ({error.strerror}): {self.path}") from error
        shown.sort(key=lambda entry: (composed(entry.name), entry.name))
        return [Folder(e.path, (*self.ancestors, real)) if e.is_dir() else e.path for e in shown]

    @functools.cached_property
    def folders(self) -> list["Folder"]:
        return [entry for entry in self.entries if isinstance(entry, Folder)]

    @functools.cached_property
    def filled(self) -> list["Folder"]:
        """The folders with an image somewhere in them."""
        return [folder for folder in self.folders if any(map(is_image, folder.walk()))]

    @functools.cached_property
    def files(self) -> list[str]:
        return [entry for entry in self.entries if isinstance(entry, str)]

    @functools.cached_property
    def loose(self) -> int:
        """How many images it holds itself."""
        return sum(map(is_image, self.files))

    def walk(self) -> Iterator[str]:
        for entry in self.entries:
            yield from entry.walk() if isinstance(entry, Folder) else [entry]

    def images(self) -> list[str]:
        return self._images

    @functools.cached_property
    def _images(self) -> list[str]:
        return list(filter(is_image, self.walk()))


def place(path: str, root: str) -> str:
    """The path from `root`, as it is written on every system."""
    return composed(path.removeprefix(root).lstrip(os.sep).replace(os.sep, "/"))


def is_image(path: str) -> bool:
    return path.lower().endswith(EXTENSIONS)


def composed(name: str) -> str:
    """macOS often stores an accent apart from its letter, where other systems join them."""
    return unicodedata.normalize("NFC", name)


def some(names: Sequence[str], count: int = 3) -> str:
    more = f" and {len(names) - count:,} more" if len(names) > count else ""
    return ", ".join(names[:count]) + more
