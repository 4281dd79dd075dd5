"""The paper's image classifiers, as pure functions of their parameters."""

from svrg_experiments.models.network import Network, decay_mask
from svrg_experiments.models.own import is_own
from svrg_experiments.models.registry import MODELS, build, listing
from svrg_experiments.models.timm_names import from_timm

__all__ = ["MODELS", "Network", "build", "decay_mask", "from_timm", "is_own", "listing"]
