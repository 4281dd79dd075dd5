"""The states of this library's transformations, by which they are found in an optimizer's."""

from svrg_optax._adaptive_saga import AdaptiveSAGAState
from svrg_optax._adaptive_svrg import AdaptiveSVRGState
from svrg_optax._alpha_saga import AlphaSAGAState
from svrg_optax._alpha_svrg import AlphaSVRGState
from svrg_optax._mars import ExactMARSState, MARSState
from svrg_optax._prox_link import PenaltyState
from svrg_optax._windowed_svrg import WindowedSVRGState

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
