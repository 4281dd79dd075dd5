"""The variables that Flax's fp8 layers keep beside the parameters."""

from collections.abc import Mapping
from typing import Any

# With fp8 layers, a `TrainState` holds this collection beside "params", and optimizes only those.
SCALES = "_overwrite_with_gradient"


def trained(tree: Any, like: Any) -> Any:
    """Leaves out the scales of fp8 layers, if the optimizer's tree `like` has none."""
    has_scales = lambda x: isinstance(x, Mapping) and SCALES in x
    return tree["params"] if has_scales(tree) and not has_scales(like) else tree
