"""The former modules of the classes in stored states and reports, by which pickles find them."""

import importlib
import sys

from svrg_optax import _storage
from svrg_optax._storage import formats

_MOVED = {
    "_adaptive_saga": "_saga.adaptive",
    "_adaptive_svrg": "_svrg.adaptive",
    "_alpha_saga": "_saga.alpha",
    "_alpha_svrg": "_svrg.alpha",
    "_optimal": "_diagnostics.optimal",
    "_prox_link": "_prox",
    "_snapshot": "_chain.snapshots",
    "_variance": "_diagnostics.variance",
    "_windowed_svrg": "_svrg.windowed",
}

for _old, _new in _MOVED.items():
    sys.modules[f"svrg_optax.{_old}"] = importlib.import_module(f"svrg_optax.{_new}")
# This name is now a folder's.
vars(_storage).update(Quantised=formats.Quantised)
