"""How a run uses its machines. None of this changes a result beyond rounding."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Resources:
    """How the machines are used. A run may resume with other values."""

    shard_state: bool = False
    """Split the optimizer's state and any cache over the devices. Parameters stay replicated."""
    workers: int | None = None
    """Processes that decode and augment images, on each host. 0 uses threads. None chooses by
    the number of cores."""


DEFAULT = Resources()
