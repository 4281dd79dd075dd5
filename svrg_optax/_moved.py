"""The former modules of the classes in stored states and reports, by which pickles find them."""

import importlib
import sys

from svrg_optax import _storage
from svrg_optax._storage import formats

_MOVED = {
    # As in version 0.1.
    "_adaptive_saga": "_beyond.saga.adaptive",
    "_adaptive_svrg": "_beyond.adaptive_svrg",
    "_alpha_saga": "_beyond.saga.alpha",
    "_alpha_svrg": "_svrg.alpha",
    "_optimal": "_diagnostics.optimal",
    "_prox_link": "_beyond.penalties",
    "_snapshot": "_chain.snapshots",
    "_variance": "_diagnostics.variance",
    "_windowed_svrg": "_beyond.window.transformation",
    # As in version 0.2.
    "_mars": "_beyond.mars",
    "_prox": "_beyond.penalties",
    "_saga": "_beyond.saga",
    "_saga.adaptive": "_beyond.saga.adaptive",
    "_saga.alpha": "_beyond.saga.alpha",
    "_saga.fixed_batches": "_beyond.saga.fixed_batches",
    "_svrg.adaptive": "_beyond.adaptive_svrg",
    "_svrg.windowed": "_beyond.window.transformation",
}

for _old, _new in _MOVED.items():
    sys.modules[f"svrg_optax.{_old}"] = importlib.import_module(f"svrg_optax.{_new}")
# This name is now a folder's.
vars(_storage).update(Quantised=formats.Quantised)
