"""The states of this library's transformations, by which they are found in an optimizer's."""

from svrg_optax._mars import ExactMARSState, MARSState
from svrg_optax._prox import PenaltyState
from svrg_optax._saga.adaptive import AdaptiveSAGAState
from svrg_optax._saga.alpha import AlphaSAGAState
from svrg_optax._svrg.adaptive import AdaptiveSVRGState
from svrg_optax._svrg.alpha import AlphaSVRGState
from svrg_optax._svrg.windowed import WindowedSVRGState

SVRGState = AlphaSVRGState | AdaptiveSVRGState
SAGAState = AlphaSAGAState | AdaptiveSAGAState

# The transformation that each state belongs to.
NAMES: dict[type, str] = {
    AlphaSVRGState: "alpha_svrg",
    AdaptiveSVRGState: "adaptive_svrg",
    WindowedSVRGState: "windowed_svrg",
    AlphaSAGAState: "alpha_saga",
    AdaptiveSAGAState: "adaptive_saga",
    MARSState: "mars",
    ExactMARSState: "exact_mars",
    PenaltyState: "prox.transform",
}
