"""What a folder's name says about its role."""

import functools
import re
from typing import Literal

Role = Literal["train", "val", "test"]

# A longer word comes before one that it contains.
_WORDS: dict[Role, str] = {
    "train": "trainval|training|train|trn",
    "val": "validation|validate|validating|valid|val|dev|evaluation|eval|holdout|heldout",
    "test": "testing|test|tst",
}
_AFFIX = "(?:data|sets?|images?|imgs?|pics?|photos?|files|dir|folder|split|samples?|seg|my|new|s)*"
_IMAGES = re.compile(r"(?:jpe?g|png|raw|rgb)?[ _-]?(?:images?|imgs?|photos?|pictures?)", re.I)
_MASKS = re.compile(
    r"(?:\w+[ _-])?(?:masks?|labels?|annotations?|segmentations?|seg|gt|ground[ _-]?truth)", re.I
)
_EXTRAS = re.compile(r"samples?|examples?|extra|unlabell?ed|pred\w*|inference|outputs?", re.I)


def role(name: str, siblings: list[str]) -> Role | None:
    """The split that `name` may stand for: in any case, alone, joined, or with affixes."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    for found, pattern in _WORDS.items():
        if any(re.fullmatch(f"{_AFFIX}(?:{pattern}){_AFFIX}", word) for word in words):
            return found
    # Joined to any other word, it needs a twin: cifartrain has cifartest, and restraint has none.
    for found, pattern in _WORDS.items():
        if match := re.search(pattern, name.lower()):
            others = "|".join(words for other, words in _WORDS.items() if other != found)
            before, after = map(
                re.escape, (match.string[: match.start()], match.string[match.end() :])
            )
            if any(re.fullmatch(f"{before}(?:{others}){after}", s.lower()) for s in siblings):
                return found
    return None


@functools.lru_cache(maxsize=4096)
def role_alone(name: str) -> Role | None:
    return role(name, [])


def rank(name: str) -> int:
    """0 for a split's bare name, and 1 for one with more to it."""
    return int(not re.fullmatch("|".join(_WORDS.values()).removeprefix("trainval|"), name.lower()))


def means_images(name: str) -> bool:
    return bool(_IMAGES.fullmatch(name))


def means_masks(name: str) -> bool:
    return bool(_MASKS.fullmatch(name))


def is_no_class(name: str) -> bool:
    return means_images(name) or means_masks(name) or bool(_EXTRAS.fullmatch(name))
