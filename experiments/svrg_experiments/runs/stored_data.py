"""Whether data are a stored run's own, and which flags read them as that run did."""

import dataclasses
import itertools
from typing import Any, NamedTuple

from svrg_experiments import data
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings

# The splits that the first release read, in its order of preference.
_FIRST_SPLITS = (
    ("train", "training", None),
    ("val", "valid", "validation", "test", "testing", "none"),
)


class Identity(NamedTuple):
    fingerprint: str
    tone: data.Tone

    def matches(self, fingerprint: str, tone: data.Tone) -> bool:
        """An older run's fingerprint lacks the second part, which covers the files' contents."""
        return (
            self.fingerprint in (fingerprint, fingerprint.partition("-")[0]) and self.tone == tone
        )


def as_read(settings: Settings, identity: Identity) -> Settings:
    """`settings`, with a reading that gives the run's data. Raises the cause if there is none."""
    readings: list[dict[str, Any]] = [{}]
    if settings.reading == "plain" and not (settings.train_split or settings.val_split):
        readings += [
            {"train_split": a, "val_split": b} for a, b in itertools.product(*_FIRST_SPLITS)
        ]
    if settings.label_encoding is None:  # A run may be from before this flag was needed for it.
        readings.append({"label_encoding": "windows-1252"})
    refusals = []
    for changes in readings:
        found = dataclasses.replace(settings, **changes)
        try:
            if identity.matches(*data.identify(**found.data_options())):
                return found
            refusals.append(UsageError(f"It had other images or labels than: {settings.data}"))
        except UsageError as error:
            refusals.append(error)
    raise refusals[0]
