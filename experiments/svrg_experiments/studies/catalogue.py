"""Every study, by name, in the groups that the command lists."""

from svrg_experiments.studies.cost import COST
from svrg_experiments.studies.design import Study, each
from svrg_experiments.studies.paper import STUDIES_OF_THE_PAPER
from svrg_experiments.studies.published import AT_EQUAL_COST, ON_LESS_DATA
from svrg_experiments.studies.reproduction import NOT_YET_RUN, REPRODUCTION
from svrg_experiments.studies.windows import WINDOWS

GROUPS = {
    "For your own data": {
        "equal-cost": Study(
            "Each method at its best learning rate, against the baseline with as many gradients",
            lines=each("method", "baseline", "svrg", "alpha", "adaptive"),
            tune="each",
            tuning_seed=1000,
            cost="gradient_evaluations",
            equal_budgets=True,
        )
    },
    "The paper's analyses": STUDIES_OF_THE_PAPER,
    "Their reproduction": REPRODUCTION | NOT_YET_RUN,
    "The same on less data": ON_LESS_DATA,
    "Is it worth its cost?": AT_EQUAL_COST | WINDOWS | COST,
}
STUDIES = {name: study for group in GROUPS.values() for name, study in group.items()}
