"""Finds the image that a cell of a label file means. It only ever gives an image of the folder."""

import collections
import os
import posixpath
import re
from collections.abc import Callable

from svrg_experiments.data.sources import names
from svrg_experiments.data.sources.tree import Folder, composed, is_image

# How a spreadsheet or pandas may have rewritten a whole number: 007 as 7, or 7 as 7.0.
_WHOLE_NUMBER = re.compile(r"0*([0-9]+?)(?:[.,]0+)?")


class Images:
    """All the images below `root`.

    Attributes:
        paths: Each image's path, by its place: its path from `root`, with forward slashes.
    """

    def __init__(self, root: Folder) -> None:
        self.root = root
        self.paths = {self.place(path): path for path in root.images()}
        self._by_stem: dict[str, list[str]] = collections.defaultdict(list)
        for place in self.paths:
            self._by_stem[_stem(place)].append(place)
        shared = (set(map(role_of, places)) for places in self._by_stem.values() if places[1:])
        self._sharing_names = {role for roles in shared if len(roles) > 1 for role in roles}

    def place(self, path: str) -> str:
        return composed(path.removeprefix(self.root.path).lstrip(os.sep).replace(os.sep, "/"))

    def knows(self, cell: str) -> bool:
        return _stem(_slashed(cell)) in self._by_stem

    def find(self, cell: str, folder: str, role: names.Role | None) -> list[str]:
        """The places that `cell` fits best, in a file that lies in `folder` and is for `role`."""
        name = _slashed(cell)
        if (exact := posixpath.normpath(posixpath.join(folder, name))) in self.paths:
            return [exact]
        wanted = [part for part in _folders(name) if part not in ("", ".", "..")]
        found = [
            place
            for place in self._by_stem.get(_stem(name), ())
            if all(a == b for a, b in zip(wanted[::-1], _folders(place)[::-1], strict=False))
        ]
        own = role or role_of(f"{folder}/") or "train"
        if not wanted and own in self._sharing_names:  # test/2.jpg is not train/2.jpg.
            found = [place for place in found if role_of(place) in (own, None)]
        base = posixpath.basename(name)
        preferences: list[Callable[[str], object]] = [
            lambda place: place.startswith(f"{folder}/"),
            lambda place: _folders(place)[-len(wanted) :] == wanted,
            lambda place: not any(map(names.means_masks, _folders(place))),
            lambda place: role_of(place) == own,
            lambda place: base in (whole := posixpath.basename(place), whole.rpartition(".")[0]),
            lambda place: posixpath.basename(place).casefold() == base.casefold(),
        ]
        for preference in preferences:
            if len(found) > 1:
                found = list(filter(preference, found)) or found
        return found


def leads_out(cell: str, folder: str) -> bool:
    return posixpath.normpath(posixpath.join(folder, _slashed(cell))).startswith("../")


def role_of(place: str, label: str = "") -> names.Role | None:
    """The split that an image's folders name. A folder that is named for its label names none."""
    folders = [name for name in place.split("/")[:-1] if name.casefold() != label.casefold()]
    return next(filter(None, map(names.role_alone, folders)), None)


def plain_number(text: str) -> str:
    return match[1] if (match := _WHOLE_NUMBER.fullmatch(text)) else text


def _slashed(cell: str) -> str:
    return composed(cell).replace("\\", "/")


def _folders(name: str) -> list[str]:
    return name.casefold().split("/")[:-1]


def _stem(name: str) -> str:
    base = posixpath.basename(name).casefold()
    return plain_number(base.rpartition(".")[0] if is_image(base) else base)
