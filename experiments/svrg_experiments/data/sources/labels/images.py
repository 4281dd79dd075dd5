"""Finds the image that a cell of a label file names. It only ever gives an image of the folder."""

import collections
import posixpath
import re

from svrg_experiments.data.sources import layout, splits
from svrg_experiments.data.sources.tree import Folder, composed, is_image, place

# How a spreadsheet or pandas may have rewritten a name that is a number: 007 as 7, or 7 as 7.0.
_WHOLE_NUMBER = re.compile(r"^0*(\d+?)(?:[.,]0+)?$")

Key = tuple[str, ...]  # The parts of a path, in lower case and without the extension.


class Images:
    """`paths` has each image below `root` by its place: its path from there, with slashes."""

    def __init__(self, root: Folder) -> None:
        self.paths = {place(path, root.path): path for path in root.images()}
        self._whole = collections.defaultdict[Key, list[str]](list)
        self._endings = collections.defaultdict[Key, list[str]](list)
        for name in self.paths:
            self._whole[parts := key(name)].append(name)
            for start in range(len(parts)):
                self._endings[parts[start:]].append(name)
        roles = (set(map(_role, names)) for names in self._endings.values() if names[1:])
        self._reusing_names = {role for found in roles if len(found) > 1 for role in found}

    def knows(self, cell: str) -> bool:
        return key(cell)[-1:] in self._endings

    def find(self, cell: str, folder: str, split: str | None) -> list[str]:
        """The places that `cell` fits best, in a file that lies in `folder` and is for `split`."""
        exact = posixpath.normpath(posixpath.join(folder, composed(cell).replace("\\", "/")))
        if exact in self.paths or exact.startswith("../"):
            return [exact]
        parts, own = key(cell), splits.role(split or split_of(f"{folder}/"))
        # The cell may lack an image's first folders, or begin with those of another machine.
        tried = [self._whole.get(key(exact)), self._endings.get(parts)]
        tried += [self._whole.get(parts[start:]) for start in range(1, len(parts))]
        found = next(filter(None, tried), [])
        if len(parts) == 1 and own in self._reusing_names:  # test/2.jpg is not train/2.jpg.
            found = [
                name for name in found if _role(name) == own or split_of(name) == splits.UNNAMED
            ]
        base = posixpath.basename(exact)
        for is_better in (
            lambda name: name.startswith(f"{folder}/"),
            lambda name: not any(map(layout.MASKS.fullmatch, name.split("/")[:-1])),
            lambda name: _role(name) == own,
            lambda name: f"/{name}".endswith(f"/{base}") or f"/{base}." in f"/{name}",
        ):
            found = (found[1:] and list(filter(is_better, found))) or found
        return found


def key(cell: str) -> Key:
    *folders, base = re.split(r"[/\\]", composed(cell).casefold())
    stem = _WHOLE_NUMBER.sub(r"\1", base.rpartition(".")[0] if is_image(base) else base)
    return (*(name for name in folders if name not in ("", ".", "..")), stem)


def split_of(place: str, label: str = "") -> str:
    """The split that an image's folders name. A folder that is named for its label names none."""
    folders = (splits.spelt(x) for x in place.split("/")[:-1] if x.lower() != label.lower())
    return next(filter(splits.role, folders), splits.UNNAMED)


def _role(place: str) -> str | None:
    return splits.role(split_of(place))
