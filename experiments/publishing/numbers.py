"""The measured numbers that stand inside the manual's sentences, by the names of their markers."""

from collections.abc import Callable

import numpy as np

from publishing.evidence import benchmark, finals, ratio, runs

FRESH = "α-SVRG, fresh draws"


def _points(better: str, worse: str) -> str:
    """The difference of two lines' mean accuracies on the small data set."""
    means = [finals("paper-small-data", line, "val_top1").mean() for line in (better, worse)]
    return f"{100 * (means[0] - means[1]):.1f}"


def _variance_ratio(epochs: slice) -> str:
    """α-SVRG's total variance over the baseline's on ConvNeXt, as a geometric mean."""
    alpha, baseline = (
        np.array([row["variance_total"] for row in runs("paper-convnext-all", line)[0].rows])
        for line in ("α-SVRG", "baseline")
    )
    return f"{np.exp(np.log(alpha / baseline)[epochs].mean()):.2f}"


def _over_compiled_pytorch(model: str) -> float:
    """The time of a cached `train_epoch` on the H100, over compiled PyTorch's."""
    costs = benchmark("device")["costs"][model]
    return costs["cached, train_epoch"]["seconds"] / costs["cached, PyTorch compiled"]["seconds"]


def _gpu_form(work: str) -> str:
    return f"{ratio('gpu-forms', f'vit_tiny step: {work} / AdamW'):.1f}"


def _comparing() -> str:
    record = benchmark("comparing")
    return f"{record['seconds'] / record['seconds_of_epochs']:.2f}"


def _compiling(prefix: str) -> str:
    """The range of compile times over AdamW's, of the contenders whose names begin so."""
    ratios = [
        seconds / result["seconds"]["AdamW's update"]
        for result in benchmark("compiling")["results"]
        for name, seconds in result["seconds"].items()
        if name.startswith(prefix)
    ]
    return f"{min(ratios):.1f} to {max(ratios):.1f}"


def _convex_lead() -> str:
    """How much nearer to the minimum SVRG ends than SGD does, where its lead is least."""
    sgd, svrg = (
        finals("convex", line, "train_loss", "penalty 0.001").mean()
        for line in ("baseline, 60 epochs", "SVRG")
    )
    return f"{sgd / svrg:.0f}"


NUMBERS: dict[str, Callable[[], str]] = {
    "fresh-gain": lambda: _points(FRESH, "baseline"),
    "shared-loss": lambda: _points("baseline", "α-SVRG"),
    "longer-gain": lambda: _points("baseline, 600 epochs", FRESH),
    "early-variance": lambda: _variance_ratio(slice(10)),
    "late-variance": lambda: _variance_ratio(slice(10, None)),
    "convex-lead": _convex_lead,
    "gpu-mlp": lambda: f"{1 / _over_compiled_pytorch('mlp4'):.1f}",
    "gpu-convnext": lambda: f"{_over_compiled_pytorch('convnext_femto'):.1f}",
    "gpu-vit": lambda: f"{_over_compiled_pytorch('vit_tiny'):.1f}",
    "window-with-throw": lambda: _gpu_form("window"),
    "window-without-throw": lambda: _gpu_form("window, throw=False"),
    "compare-seconds": lambda: f"{benchmark('comparing')['seconds']:.0f}",
    "compare-ratio": _comparing,
    "compile-svrg": lambda: _compiling("`alpha_svrg`"),
    "compile-window": lambda: _compiling("`windowed_svrg`"),
    "compile-saga": lambda: _compiling("`adaptive_saga`"),
}
