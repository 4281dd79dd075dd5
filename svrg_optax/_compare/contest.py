"""Chooses the contenders, finds each one's best rate, and repeats it over seeds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax

from svrg_optax._base import checks
from svrg_optax._compare import contenders, examples, verdict
from svrg_optax._compare.comparison import Comparison
from svrg_optax._compare.contenders import METHODS, Contender
from svrg_optax._compare.progress import Progress
from svrg_optax._compare.runs import TUNING_SEED, Problem, Run
from svrg_optax._compare.verdict import Result
from svrg_optax._passes.loss import Loss, LossFn, WeightFn
from svrg_optax._storage import formats


def compare(
    loss_fn: LossFn,
    params: Any,
    data: Any,
    optimizer: Callable[[Any, int], optax.GradientTransformation],
    *,
    rates: Sequence[float],
    epochs: int,
    batch_size: int,
    alphas: Sequence[float] = (0.5, 1.0),
    windows: Sequence[int | None] = (None,),
    methods: Sequence[str] = (),
    seeds: int = 3,
    held_out: Any = None,
    model_state: Any = None,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    evaluate: Callable[..., Any] | None = None,
    tune_on: Callable[[dict[str, float], Any], float] | None = None,
) -> Comparison:
    """Trains with and without α-SVRG, in equal steps and at equal cost, and says which won.

    The contenders are the base optimizer, α-SVRG for each alpha and window, any other `methods`,
    and the base optimizer again for as many gradients as SVRG takes. Each contender's learning rate
    is chosen on an extra seed, which is not reported. SVRG caches its gradients if they fit in 4
    GiB, for two gradients a step, and otherwise takes three.

    Every run is measured on all the examples, in one shuffled order and with the same random draws.
    The order in which they are stored changes nothing. Progress goes to standard error. After
    Ctrl-C, the result has the contenders that had finished.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss over a batch's examples, as for
            :func:`train_epoch`. If it has a parameter `key`, it gets one.
        params: The first parameters, or a function from a random key to them.
        data: A tree of arrays whose axis 0 counts examples. They are shuffled for each epoch, and
            those that do not fill a whole batch are left out of that epoch. If they are sharded
            along that axis, those devices share each batch.
        optimizer: `optimizer(rate, steps)` makes the base optimizer for a run of so many steps.
            If it needs the learning rate's value, as `warmup_cosine_decay_schedule` does, each
            learning rate compiles anew. A schedule-free optimizer is measured at its evaluation
            parameters.
        rates: The learning rates to choose from.
        epochs: The length of a run.
        batch_size: The examples in a step.
        alphas: The initial coefficients of α-SVRG, with a contender for each. They fall as in
            :func:`svrg_optax.schedules.linear`. It may be empty if there are `methods`.
        windows: How many batches each snapshot of α-SVRG covers, with a contender for each entry.
            None means the whole epoch.
        methods: More contenders: `"svrg"`, whose alpha stays 1, `"adaptive_svrg"` and
            `"adaptive_saga"`. The last takes one gradient a step, on batches that keep their
            examples from epoch to epoch.
        seeds: The number of runs behind each result.
        held_out: Examples like `data`, which are measured and not trained on.
        model_state: The model's first state, or a function from a random key to it, which gets the
            same key as `params`. `loss_fn` is then stateful, as for :func:`train_epoch`.
        has_aux: As for :func:`train_epoch`, so that one loss serves both. The aux is dropped.
        weight_fn: As in :func:`full_grad`. It also weights the reported means.
        evaluate: `evaluate(params, batch)` returns a dict of means over the batch. This is the
            place to switch dropout off, and to compute accuracy. The model's state is its third
            argument, if there is one, and it gets a `key` as the loss does. An entry `"loss"`
            replaces `loss_fn` in every reported loss.
        tune_on: `tune_on(metrics, held_out_metrics)` gives the number to minimise, which chooses
            the learning rates and decides the verdict. The default is the training loss. For
            accuracy, pass `lambda train, held_out: -held_out["accuracy"]`.
    """
    for name, value in {"epochs": epochs, "batch_size": batch_size, "seeds": seeds}.items():
        checks.positive_integer(name, value)
    epochs, batch_size, seeds = int(epochs), int(batch_size), int(seeds)
    rates, methods = sorted(_positive("rates", rates)), _known(methods)
    alphas = [] if methods and not np.size(alphas) else _positive("alphas", alphas)
    for size in _positive("windows", [1 if window is None else window for window in windows]):
        checks.positive_integer("windows", size)
    _check_optimizer(optimizer)
    for name, function in {"evaluate": evaluate, "tune_on": tune_on}.items():
        if not (function is None or callable(function)):
            raise TypeError(f"`{name}` must be a function, got {function!r}.")
    data = examples.read("`data`", data)
    held_out = held_out if held_out is None else examples.read("`held_out`", held_out)
    if len(data.order) < 2 * batch_size:
        raise ValueError(
            f"SVRG needs two batches, and `data` has {len(data.order)} examples. "
            "Lower `batch_size`. If axis 0 counts batches, merge it with axis 1: `compare` takes "
            "examples, and makes its own batches."
        )

    loss = Loss(
        loss_fn,
        has_aux,
        weight_fn,
        stateful=model_state is not None,
        partitioning=examples.partitioning(data),
    )
    starts = _as_function(params), _as_function(model_state)
    problem = Problem(loss, *starts, data, held_out, evaluate, optimizer, batch_size, epochs)
    lineup = _lineup(problem, alphas, list(dict.fromkeys(windows)), methods)
    problem.check_before_training()
    tune_on = tune_on or (lambda metrics, _: metrics["loss"])
    criterion = verdict.criterion(tune_on, problem.first_point(TUNING_SEED))

    progress = Progress(sum(contender.work for contender in lineup) * (len(rates) + seeds))
    results: list[Result] = []
    try:
        for number, contender in enumerate(lineup, 1):
            progress.begin(f"{number} of {len(lineup)}: {contender.name}")
            results.append(_at_its_best_rate(problem, contender, rates, seeds, tune_on, progress))
            progress.end("done")
    except KeyboardInterrupt:
        progress.end("interrupted")
        if not results:
            raise
    return Comparison(results, criterion, missing=[x.name for x in lineup[len(results) :]])


def _at_its_best_rate(
    problem: Problem,
    contender: Contender,
    rates: list[float],
    seeds: int,
    tune_on: Callable[..., float],
    progress: Progress,
) -> Result:
    def score(run: Run) -> float:
        last = run.points[-1]
        if not math.isfinite(last.metrics["loss"]):
            return math.inf
        value = float(tune_on(last.metrics, last.held_out))
        return value if math.isfinite(value) else math.inf

    run = lambda rate, seed: problem.run(contender, rate, seed, progress.advance)
    trials = {rate: score(run(rate, TUNING_SEED)) for rate in rates}
    rate = min(trials, key=trials.__getitem__)
    runs = [run(rate, seed) for seed in range(1, seeds + 1)]
    steps = contender.shape.epochs * problem.steps
    gradients = steps * problem.batch_size * contender.cost
    at_edge, scores = rate in (rates[0], rates[-1]), list(map(score, runs))
    return Result(contender, rate, at_edge, trials[rate], steps, gradients, runs, scores)


def _lineup(
    problem: Problem, alphas: list[float], windows: list[int | None], methods: list[str]
) -> list[Contender]:
    """Decides whether SVRG can cache, and refuses SAGA's table if that cannot fit."""
    make = lambda cost: contenders.lineup(
        alphas, windows, methods, problem.epochs, problem.steps, cost
    )
    size = lambda x: formats.cache_bytes(problem.first_model(TUNING_SEED).params, x.shape.window)
    cached = make(cost=2)
    for contender in cached:
        if contender.shape.has_table and size(contender) > formats.MAX_BYTES:
            raise ValueError(
                f"`{contender.name}` keeps a gradient for each batch, which would take "
                f"{size(contender) / 2**30:.3g} GiB. "
                "Raise `batch_size`, or compare on fewer examples."
            )
    fits = all(size(x) <= formats.MAX_BYTES for x in cached if x.cost == 2)
    return cached if fits else make(cost=3)


def _check_optimizer(optimizer: Any) -> None:
    """`optax.adamw` itself can be called too, but would take the steps for its momentum."""
    module = getattr(getattr(optimizer, "func", optimizer), "__module__", None) or ""
    if hasattr(optimizer, "update") or not callable(optimizer) or module.startswith("optax."):
        raise TypeError(
            "`optimizer` must be a function of the learning rate and the number of steps, such as "
            "`lambda rate, steps: optax.adamw(rate)`."
        )


def _as_function(start: Any) -> Callable[[jax.Array], Any]:
    """A model can be called too, but it is a tree."""
    return start if callable(start) and jax.tree_util.all_leaves([start]) else lambda key: start


def _known(methods: Sequence[str]) -> list[str]:
    if isinstance(methods, str) or any(method not in METHODS for method in methods):
        raise ValueError(
            f"`methods` must be a list of names from {list(METHODS)}, got {methods!r}."
        )
    return list(dict.fromkeys(methods))


def _positive(name: str, values: Any) -> list[float]:
    """The distinct values of a grid."""
    values = np.ravel(values).tolist()
    for value in values:
        checks.finite_number(name, value)
    if not values or min(values) <= 0:
        raise ValueError(f"`{name}` must hold one or more numbers above 0, got {values}.")
    return list(dict.fromkeys(map(float, values)))
