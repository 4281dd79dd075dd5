"""The paper's claims, at a scale that two CPU cores can run.

Every method takes the learning rate that is best for the baseline.
"""

from dataclasses import replace

from evidence.lab import Lab
from svrg_experiments import presets
from svrg_experiments.settings import Settings

OPTIMIZERS = {
    "SGD": ("sgd", 0.02),
    "AdamW": ("adamw", 5e-4),
}  # With the rate that tuning tries first.
METHODS = ("baseline", "svrg", "alpha", "early", "adaptive")


def mlp(lab: Lab, model: str, optimizer: str, examples: int = 10_000, epochs: int = 20) -> Settings:
    """An untuned baseline."""
    name, rate = OPTIMIZERS[optimizer]
    changes = {"optimizer": name, "learning_rate": rate, "epochs": epochs, "method": "baseline"}
    sizes = {"train_examples": examples, "val_examples": 2000}
    return Settings(model, lab.data, batch_size=128, **changes, **sizes)  # type: ignore[arg-type]


def using(method: str, baseline: Settings) -> Settings:
    """The paper's a0 for these experiments. The cache changes the cost, and not the trajectory."""
    if method == "baseline":
        return baseline
    return replace(baseline, method=method, alpha0=0.5, cached=True)  # type: ignore[arg-type]


def variance(lab: Lab) -> None:
    for model in ("logistic", "mlp4"):
        base = lab.tuned(model, mlp(lab, model, "SGD"))
        for method in METHODS[:3]:
            lab.run(model, method, using(method, base), track_variance=True)


def all_images(lab: Lab) -> None:
    """With the subset's rates."""
    subsets = {model: lab.tuned(model, mlp(lab, model, "SGD")) for model in ("logistic", "mlp4")}
    for model, subset in subsets.items():
        base = replace(subset, train_examples=None, val_examples=None, epochs=30)
        for method in METHODS[:2]:
            lab.run(model, method, using(method, base), seeds=[0], track_variance=True)


def depth(lab: Lab) -> None:
    """The coefficient depends on the rate, so the models also run at one rate, which is mlp4's."""
    for optimizer in OPTIMIZERS:
        models = ("logistic", "mlp2", "mlp4")
        own = {m: lab.tuned(f"{optimizer}, {m}", mlp(lab, m, optimizer)) for m in models}
        shared = {m: replace(own["mlp4"], model=m) for m in models}
        for rates, bases in (("own rates", own), ("one rate", shared)):
            for model, base in bases.items():
                lab.run(
                    f"{optimizer}, {rates}", model, base, track_coefficient=True, track_points=3
                )


def no_decay(lab: Lab) -> None:
    """A decaying rate holds the parameters near their snapshot late in training. This has none."""
    start = replace(mlp(lab, "mlp4", "SGD"), rate_schedule="constant", learning_rate=0.01)
    base = replace(lab.tuned("mlp4", start), track_variance=True)
    lab.run("mlp4", "baseline", base, seeds=[0, 1], track_coefficient=True)
    lab.run("mlp4", "svrg", using("svrg", base), seeds=[0, 1])


def methods(lab: Lab) -> None:
    for optimizer in OPTIMIZERS:
        base = lab.tuned(optimizer, mlp(lab, "mlp4", optimizer))
        for method in METHODS:
            shared = optimizer == "SGD" and method in METHODS[:3]  # With `variance`.
            lab.run(optimizer, method, using(method, base), track_variance=shared)
        lab.run(optimizer, "baseline", base, epochs=2 * base.epochs)


def optimal(lab: Lab) -> None:
    for optimizer in OPTIMIZERS:
        base = lab.tuned(optimizer, mlp(lab, "mlp4", optimizer, examples=1280))
        for method in (*METHODS, "optimal"):
            tracked = optimizer == "SGD" and method not in ("early", "adaptive")
            lab.run(optimizer, method, using(method, base), track_variance=tracked)


def convnext(lab: Lab) -> None:
    def recipe(epochs: int, rate: float | None) -> Settings:
        sizes = {"train_examples": 5000, "val_examples": 1000, "epochs": epochs}
        changes = {"data": lab.data, "method": "baseline", "learning_rate": rate}
        return presets.configure("convnext_femto-cifar10", sizes | changes)

    base = lab.tuned("AdamW", recipe(12, 2e-3))
    for method in METHODS:
        lab.run("AdamW", method, using(method, base), seeds=[0, 1])
    lab.run("AdamW", "baseline", recipe(24, base.learning_rate), seeds=[0, 1])


def ablations(lab: Lab) -> None:
    base = lab.tuned("AdamW", mlp(lab, "mlp4", "AdamW", examples=2560, epochs=12))
    assert base.learning_rate is not None
    alpha = using("alpha", base)
    lab.run("default", "baseline", base)
    for alpha0 in (0.1, 0.25, 0.5, 0.75, 1.0):
        lab.run("alpha0", "alpha", alpha, alpha0=alpha0)
    for kind in ("", "double_"):
        for shape in ("linear", "quadratic", "geometric"):
            lab.run("schedule", "alpha", alpha, schedule=kind + shape)
    for size in (32, 64, 128, 256, 512):
        scaled = replace(base, batch_size=size, learning_rate=base.learning_rate * size / 128)
        for method in ("baseline", "alpha"):
            lab.run("batch_size", method, using(method, scaled))
    for interval in (2, 5, None, 40, 120):
        lab.run("snapshot_interval", "alpha", alpha, snapshot_interval=interval)
