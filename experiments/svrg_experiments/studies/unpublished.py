"""Studies that the manual does not show, since others give their findings. They still run."""

from dataclasses import replace

from svrg_experiments.studies.published import PUBLISHED

UNPUBLISHED = {
    "mlp-depth-one-rate": replace(
        PUBLISHED["mlp-depth"],
        question="The optimal coefficient on 10,000 images, at mlp4's best rate",
        panels={"SGD": PUBLISHED["mlp-depth"].panels["SGD"], "AdamW": {"learning_rate": 1e-3}},
        tune=None,
    ),
    "noisy-labels": replace(
        PUBLISHED["constant-rate"],
        question="mlp2 on 5,000 images, 40% of them wrongly labelled",
        base={**PUBLISHED["cheaper-snapshots"].base, "label_noise": 0.4},
    ),
}
