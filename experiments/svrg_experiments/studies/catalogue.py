"""Every study, by name."""

from svrg_experiments.studies.design import Study, each
from svrg_experiments.studies.paper import STUDIES_OF_THE_PAPER
from svrg_experiments.studies.published import PUBLISHED
from svrg_experiments.studies.reproduction import REPRODUCTION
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
    # A pretrained ResNet halves the resolution five times, so CIFAR's images are enlarged.
    "fine-tune": Study(
        "A pretrained resnet18, fine-tuned on 2,000 images",
        lines={"baseline": {"method": "baseline"}, "α-SVRG": {"method": "alpha", "cached": True}},
        base={"model": "resnet18", "init_from": "model.safetensors", "data": "cifar10"}
        | {"train_examples": 2000, "val_examples": 5000, "image_size": 64, "batch_size": 64}
        | {"epochs": 6, "warmup_epochs": 1, "learning_rate": 4e-3, "eval_every": 1000},
        metrics=("train_loss", "val_loss", "val_top1"),
        tune="each",
        cost="gradient_evaluations",
        equal_budgets=True,
    ),
    **PUBLISHED,
    **REPRODUCTION,
    **UNPUBLISHED,
}
