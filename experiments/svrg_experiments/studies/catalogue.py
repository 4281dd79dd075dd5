"""Every study, by name."""

from svrg_experiments.studies.design import Study, each
from svrg_experiments.studies.paper import STUDIES_OF_THE_PAPER
from svrg_experiments.studies.published import PUBLISHED
from svrg_experiments.studies.reproduction import REPRODUCTION, SMALL_DATA
from svrg_experiments.studies.unpublished import UNPUBLISHED

STUDIES = {
    **STUDIES_OF_THE_PAPER,
    "equal-cost": Study(
        "Each method at its best rate, against the baseline with as many gradients",
        lines=each("method", "baseline", "svrg", "alpha", "adaptive"),
        tune="each",
        tuning_seed=1000,
        cost="gradient_evaluations",
        equal_budgets=True,
    ),
    **PUBLISHED,
    **REPRODUCTION,
    "paper-small-data": SMALL_DATA,
    **UNPUBLISHED,
}
