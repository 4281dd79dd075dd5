"""The paper's image classifiers, as pure functions of their parameters."""

from svrg_experiments.models.network import Network, decay_mask
from svrg_experiments.models.own import is_own
from svrg_experiments.models.registry import MODELS, build, listing

__all__ = ["MODELS", "Network", "build", "decay_mask", "is_own", "listing"]
