"""An epoch with its snapshot pass, against PyTorch from the same weights and batches."""

import importlib.util
import itertools
import statistics
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import svrg_optax as svrg
from benchmarks import loops, workload
from benchmarks.timing import Race, Result
from svrg_experiments import models
from svrg_experiments.studies import records, speed_up

_RESULTS = Path(__file__).parents[1] / "results"
_MATCHES = {"mlp4": "match-mlp4", "convnext_femto": "match-convnext"}
_SAME_LOSS = "to α-SVRG's loss, PyTorch cached / JAX table"


class _TableLoop:
    """As many steps of `adaptive_saga`, in a table of the studies' size that is already full."""

    def __init__(self, name: str, params: Any, batches: list[Any]) -> None:
        tx = optax.chain(svrg.adaptive_saga(workload.ROWS), workload.adamw())
        self.params = jax.tree.map(jax.numpy.array, params)
        self.state, self.batches = tx.init(self.params), jax.device_put(batches)
        self.step, self.rows = workload.make_table_step(name, tx), itertools.count()
        for _ in range(workload.ROWS // len(batches)):
            self()

    def __call__(self) -> Any:
        for batch in self.batches:
            row = next(self.rows) % workload.ROWS
            self.params, self.state = self.step(self.params, self.state, batch, row)
        return self.params


def to_the_same_loss(epoch_ratio: Result, runs: list[records.Record]) -> Result:
    """Scales a ratio of epochs by the epochs that a study's first line needs for α-SVRG's loss."""
    ((lengths, rivals),) = speed_up.contests(runs).values()
    theirs, ours = (
        len(rivals["α-SVRG"][0].rows),
        speed_up.needed(lengths, speed_up.loss(rivals["α-SVRG"])),
    )
    if ours.bound == "over":
        raise RuntimeError(f"The table did not reach α-SVRG's loss in {ours.epochs} epochs")
    return {
        "work": epoch_ratio["work"],
        "value": epoch_ratio["value"] * theirs / ours.epochs,
        "quartiles": [ratio * theirs / ours.epochs for ratio in epoch_ratio["quartiles"]],
        "epochs": {"α-SVRG": theirs, "table": ours.epochs},
    }


def overall(results: list[Result]) -> list[Result]:
    values = [result["value"] for result in results if result["work"].endswith(_SAME_LOSS)]
    if len(values) < len(_MATCHES):
        return []
    return [{"work": f"both models {_SAME_LOSS}", "value": statistics.geometric_mean(values)}]


def _fastest_form(name: str, net: Any, batches: list[Any]) -> tuple[Any, dict[str, float]]:
    """Gives PyTorch its best case. Also returns the seconds of one gradient in each form."""
    from benchmarks import torch_loops

    forms = {str(form): form for form in torch_loops.forms(name)}
    calls = {
        label: torch_loops.gradient(
            form.ready(form.copy(net)), *torch_loops.tensors(name, batches, form)
        )
        for label, form in forms.items()
    }
    race = Race(calls, rounds=15)
    return forms[min(forms, key=race.median)], {label: race.median(label) for label in forms}


def measure(name: str, steps: int, merge: int, rounds: int) -> list[Result]:
    """Every recomputing contender may join `merge` batches for its snapshot pass."""
    if not all(map(importlib.util.find_spec, ("timm", "torchzero"))):
        print(f'Not comparing {name} with PyTorch. That needs: pip install -e ".[peers]"')
        return []
    from benchmarks import torch_loops

    start, batches = torch_loops.model(name), workload.batches(steps)
    weights = {key: tensor.numpy().copy() for key, tensor in start.state_dict().items()}
    params, _ = models.from_timm(weights, workload.network(name))
    large = workload.merged(batches, merge)
    form, forms = _fastest_form(name, start, batches[:1])
    tensors, large_tensors = (torch_loops.tensors(name, group, form) for group in (batches, large))
    ours = {
        "JAX recomputed": loops.StepByStep(
            workload.loss_fn(name), params, batches, "recomputed", large
        ),
        "JAX cached": loops.StepByStep(workload.loss_fn(name), params, batches, "cached"),
    }
    nets = {
        peer: form.copy(start) for peer in ("PyTorch recomputed", "PyTorch cached", "torchzero")
    }
    theirs = {
        "PyTorch recomputed": torch_loops.by_hand(
            nets["PyTorch recomputed"], tensors, large_tensors, form
        ),
        "PyTorch cached": torch_loops.by_hand(nets["PyTorch cached"], tensors, None, form),
        "torchzero": torch_loops.with_torchzero(nets["torchzero"], tensors, large_tensors, form),
    }
    race = Race({**ours, **theirs, "JAX table": _TableLoop(name, params, batches)}, rounds)

    loss = jax.jit(workload.loss_fn(name))
    losses = {peer: torch_loops.loss(net, tensors[0]).item() for peer, net in nets.items()}
    losses |= {mode: float(loss(loop.params, batches[0])) for mode, loop in ours.items()}
    initial = float(loss(params, batches[0]))
    if np.ptp(list(losses.values())) > 0.01 * (initial - max(losses.values())):
        raise RuntimeError(f"From a loss of {initial}, the contenders disagree: {losses}")
    epochs = [
        race.ratio(f"{name} epoch, {peer} / {mode}", peer, mode)
        | {"losses": {"initial": initial, **losses}, "form": str(form), "gradient_seconds": forms}
        for peer, mode in [
            ("PyTorch recomputed", "JAX recomputed"),
            ("torchzero", "JAX recomputed"),
            ("PyTorch cached", "JAX cached"),
            ("PyTorch cached", "JAX table"),
        ]
    ]
    same_loss = epochs[-1] | {"work": f"{name} {_SAME_LOSS}"}
    return [*epochs, to_the_same_loss(same_loss, records.read(_RESULTS / _MATCHES[name]))]
