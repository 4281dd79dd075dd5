"""Whether a study's runs may join the records in a folder, whose table then shows them all."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, flag
from svrg_experiments.studies import design, records
from svrg_experiments.studies.design import Study
from svrg_experiments.studies.records import TRACKING, Record

Place = tuple[str, float | None, str]

_REMEDY = "Use another --out, since its table would mix the two"


def check(whole: Study, narrowed: Study, overrides: Mapping[str, Any], out: Path) -> None:
    """Raises unless the stored records are ones that these flags would also give.

    A panel is a contest of its own, so one that is not run now may have other settings.
    """
    expected = _settings_by_place(whole, narrowed, overrides)
    panels = {panel for panel, _, _ in expected}
    ignored = ["seed", *TRACKING, *(["learning_rate"] if whole.tune else [])]
    for record in records.stored(out):
        if record.panel not in panels and len(whole.panels) > 1:
            continue
        if (settings := _settings_for(record, expected)) is None:
            raise UsageError(
                f"{out} has records of another study, such as those of {record.line}. {_REMEDY}"
            )
        now = records.shareable(settings)
        if changed := record.differences(now, ignored):
            found = ", ".join(f"{flag(k)} {then} (now {now[k]})" for k, then in changed.items())
            raise UsageError(f"{out} has records of {record.line} with {found}. {_REMEDY}")


def _settings_by_place(
    whole: Study, narrowed: Study, overrides: Mapping[str, Any]
) -> dict[Place, Settings]:
    cells = design.cells(narrowed, overrides)
    for name, line in whole.lines.items():
        one_line = dataclasses.replace(whole, panels=narrowed.panels, lines={name: line})
        with contextlib.suppress(UsageError):  # A flag may not suit a line that is left out.
            cells += design.cells(one_line, overrides)
    return {cell[:3]: cell.settings for cell in reversed(cells)}


def _settings_for(record: Record, expected: dict[Place, Settings]) -> Settings | None:
    """Also of a baseline that ran for another length, to match some line's cost or loss."""
    if record.place in expected:
        return expected[record.place]
    epochs = record.settings["epochs"]
    for (panel, x, line), settings in expected.items():
        if record.place == (panel, x, design.relabelled(line, epochs)):
            return settings.lasting(epochs)
    return None
