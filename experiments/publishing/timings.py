"""The manual's short tables of what the benchmarks measured."""

from publishing.evidence import benchmark, ratio
from publishing.findings import Table

_MODELS = ("mlp4", "convnext_femto")


def on_a_gpu() -> Table:
    """Each loop's epoch on the H100, over that of AdamW through `train_epoch`."""
    models = benchmark("device")["costs"]
    loops = {
        "AdamW, a loop of your own": "AdamW",
        "α-SVRG, `train_epoch`": "recomputed, train_epoch",
        "α-SVRG, a loop of your own": "recomputed",
        "α-SVRG with the cache, `train_epoch`": "cached, train_epoch",
        "α-SVRG with the cache, a loop of your own": "cached",
        "α-SVRG with the cache, PyTorch": "cached, PyTorch",
        "α-SVRG with the cache, compiled PyTorch": "cached, PyTorch compiled",
        "`windowed_svrg`, with two calls for each batch": "window",
    }
    rows = [["time of an epoch", *(f"`{model}`" for model in models)]]
    for title, name in loops.items():
        times = [x[name]["seconds"] / x["AdamW, train_epoch"]["seconds"] for x in models.values()]
        rows.append([title, *(f"{time:.2f}" for time in times)])
    return rows


def large_models_on_a_cpu() -> Table:
    rows = [["our time / PyTorch's", *(f"`{model}`" for model in _MODELS)]]
    for title, mode in [("α-SVRG", "recomputed"), ("α-SVRG with the cache", "cached")]:
        theirs = [ratio("speed", f"{x} epoch, PyTorch {mode} / JAX {mode}") for x in _MODELS]
        rows.append([title, *(f"{1 / value:.2f}" for value in theirs)])
    return rows


def other_methods_on_a_cpu() -> Table:
    rows = [["time of a step / AdamW's", *(f"`{model}`" for model in _MODELS)]]
    for form in ("float32", "4-bit"):
        times = [ratio("speed", f"{x} adaptive_saga step, {form} / AdamW step") for x in _MODELS]
        rows.append([f"`adaptive_saga`, {form}", *(f"{time:.2f}" for time in times)])
    for form in ("float32", "8-bit"):
        time = ratio("speed", f"mlp4 window, {form} / as many AdamW steps")
        rows.append([f"One call of a window, {form}", f"{time:.2f}", "not timed"])
    return rows


def gpu_forms() -> Table:
    rows = [
        [r["work"], f"{r['value']:.2f}", "{:.2f} to {:.2f}".format(*r["quartiles"])]
        for r in benchmark("gpu-forms")["results"]
    ]
    return [["work", "ratio of times", "quartiles"], *rows]
