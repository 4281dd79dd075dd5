"""Opens a trained model for `eval`, `predict` and `export`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax

from svrg_experiments import data, models
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import devices
from svrg_experiments.runs import folder, run, stored_data, weights
from svrg_experiments.settings import Settings
from svrg_experiments.training import programs


def own_data(
    run_folder: Path, moved: str | None, data_dir: str | None, **how_to_read: Any
) -> Settings | None:
    """The run's settings, pointing at its data. None if `moved` holds others."""
    settings, identity = folder.read_settings(run_folder)
    places = folder.read_places(run_folder)
    settings = dataclasses.replace(
        settings,
        data_dir=data_dir or places.get("data_dir", settings.data_dir),
        label_file=places.get("label_file", settings.label_file),
    )
    candidates = [moved] if moved else [places.get("data"), settings.data]
    if not moved and data.is_path(settings.data):
        # The first release stored the path as it was typed, most likely above the run's folder.
        candidates += [
            os.path.join(parent, settings.data) for parent in run_folder.resolve().parents
        ]
    refusals = []
    for candidate in dict.fromkeys(filter(None, candidates)):
        try:
            found = dataclasses.replace(settings, data=candidate, **how_to_read)
            return stored_data.as_read(found, identity)
        except UsageError as error:
            refusals.append(str(error))
    if moved:
        return None
    raise UsageError(f"Pass --data with the place of the data of {run_folder}. {refusals[0]}")


def described(
    path: Path, which: weights.Which, moved: str | None, data_dir: str | None
) -> tuple[weights.Trained, data.Interface]:
    """A run of the first release needs its data, for its class names."""
    trained = weights.load(path, which)
    if trained.interface is not None:
        return trained, trained.interface
    settings = (moved and own_data(path, moved, data_dir)) or own_data(path, None, data_dir)
    assert settings is not None
    return trained, run.load_data(settings).interface


def network(
    trained: weights.Trained, interface: data.Interface, named: str | None
) -> tuple[models.Network, Any]:
    """Returns the model, and its weights on the devices."""
    if named != trained.model and (named or models.is_own(trained.model)):
        raise UsageError(
            f"These weights are of the model {trained.model}. "
            + (
                f"If you trust that code, pass --model {trained.model} to import it"
                if models.is_own(trained.model)
                else "Drop --model"
            )
        )
    settings = Settings(model=trained.model, dtype=trained.dtype)
    made = programs.network(settings, interface.image_shape, len(interface.class_names))
    if misfit := weights.misfit(trained, *jax.eval_shape(made.init, jax.random.key(0))):
        raise UsageError(f"The weights do not fit {trained.model}: they have {misfit}")
    params, stats = jax.device_put((trained.params, trained.stats), devices.replicated())
    return made, trained._replace(params=params, stats=stats)
