"""The trainer against softmax regression written out in NumPy."""

import dataclasses
import itertools

import jax
import numpy as np
import optax
import pytest
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

import svrg_optax as svrg
from svrg_experiments import data, models
from svrg_experiments.runs import run
from svrg_experiments.runs.fine_tuning import initial_state
from svrg_experiments.settings import Settings
from svrg_experiments.training import minimum, objective, optimizer, programs
from svrg_experiments.training.evaluation import evaluate
from svrg_experiments.training.step import State, chain
from svrg_experiments.training.trainer import Trainer
from tests.library import tables

BASE = Settings(
    model="logistic",
    epochs=3,
    batch_size=16,
    train_examples=70,
    val_examples=37,
    optimizer="sgd",
    learning_rate=0.05,
    weight_decay=0.01,
    rate_schedule="constant",
    label_smoothing=0.1,
    alpha0=0.6,
)
STEPS = 4


@pytest.fixture(scope="module")
def dataset():
    return data.load(**BASE.data_options())


def matrix(params):
    return np.vstack([params["head"]["kernel"], params["head"]["bias"]]).astype(float)


def inputs(batch):
    return np.c_[batch["image"].reshape(len(batch["image"]), -1), np.ones(len(batch["image"]))]


def gradient(w, batch):
    x = inputs(batch)
    return x.T @ (softmax(x @ w, axis=1) - (0.9 * batch["label"] + 0.01)) / len(x)


def drawn(source, step, count):
    """The whole epoch, or part of a shuffle that belongs to this step alone."""
    whole = (count or STEPS) >= STEPS
    return list(source.epoch(step // STEPS) if whole else source.epoch(2**32 + step, 0, count))


def by_hand(settings, dataset, w, alpha):
    source = data.TrainBatches(dataset, 16, seed=settings.seed, augment=settings.augment)
    velocity = 0
    for step in range(settings.epochs * STEPS):
        batches = list(source.epoch(step // STEPS))
        fresh = step % (settings.snapshot_interval or STEPS) == 0
        if settings.window:
            fresh = step % STEPS % settings.window == 0
        if fresh:
            sample = drawn(source, step, settings.snapshot_batches)
            if settings.snapshot_draws == "fresh" and len(sample) == STEPS:
                sample = list(source.epoch(step // STEPS, draw=step % STEPS))
            if settings.window:
                sample = batches[step % STEPS :][: settings.window]
            snapshot, full = w, np.mean([gradient(w, b) for b in sample], axis=0)
        if alpha == "optimal":
            sample = drawn(source, step, settings.optimal_batches)
            g, h = (np.array([gradient(p, b) for b in sample]) for p in (w, snapshot))
            a = (
                1
                if fresh
                else np.clip(np.mean((g - g.mean(0)) * (h - h.mean(0)), 0) / h.var(0), -2, 2)
            )
        else:
            a = alpha(step)
        batch = batches[step % STEPS]
        g = gradient(w, batch) - a * (gradient(snapshot, batch) - full)
        g *= min(1, (settings.clip_norm or np.inf) / np.linalg.norm(g))
        g[:-1] += 0.01 * w[:-1]
        velocity = 0.9 * velocity + g
        w = w - 0.05 * velocity
    return w


def counted(trainer, monkeypatch):
    """Counts the batches that the snapshot passes and the optimal coefficient really read."""
    reads = []

    def spy(function, position, cost):
        def call(*args, **keywords):
            batches = list(args[position])
            reads.append((cost - bool(keywords.get("snapshot_grads"))) * len(batches))
            return function(*args[:position], batches, *args[position + 1 :], **keywords)

        return call

    for name, *where in [("full_grad", 1, 1), ("cached_full_grad", 1, 1), ("statistics", 2, 2)]:
        monkeypatch.setattr(trainer.programs, name, spy(getattr(trainer.programs, name), *where))
    return reads


linear = lambda step: 0.6 * (1 - step // STEPS / 3)
early = lambda step: 0.6 * np.clip((7 - step) / 4, 0, 1)


@pytest.mark.parametrize(
    ("changes", "alpha", "extra_reads", "recomputed"),
    [
        ({"method": "baseline"}, lambda step: 0, 0, 0),
        ({"method": "svrg", "clip_norm": 0.5, "seed": 3}, lambda step: 1, 12, 12),
        ({"augment": True, "accumulate": 2}, linear, 12, 12),
        ({"snapshot_interval": 3}, linear, 16, 12),
        ({"snapshot_interval": 3, "cached": True, "augment": True}, linear, 16 + 2 + 1, 0),
        ({"snapshot_interval": 9, "cached": True, "cache_on_host": True}, linear, 8 + 4 + 1, 0),
        ({"snapshot_batches": 2, "snapshot_interval": 3}, linear, 8, 12),
        ({"snapshot_batches": 9, "augment": True}, linear, 12, 12),
        ({"snapshot_draws": "same", "augment": True}, linear, 12, 12),
        ({"snapshot_draws": "fresh", "augment": True}, linear, 12, 12),
        ({"snapshot_draws": "fresh", "augment": True, "snapshot_interval": 3}, linear, 16, 12),
        ({"snapshot_draws": "fresh", "augment": True, "snapshot_batches": 2}, linear, 6, 12),
        ({"window": 2}, linear, 12, 0),
        ({"window": 3, "augment": True}, linear, 12, 0),
        ({"window": 9, "cache_on_host": True}, linear, 12, 0),
        ({"window": 3, "method": "early"}, early, 4 + 3, 0),
        ({"window": 2, "method": "optimal"}, "optimal", 12 + 6 * 8, 0),
        ({"method": "early"}, early, 8, 7),
        ({"schedule": "early", "cached": True}, early, 8, 0),
        ({"method": "optimal"}, "optimal", 12 + 9 * 8, 12),
        ({"method": "optimal", "optimal_batches": 3}, "optimal", 12 + 9 * 6, 12),
        ({"method": "optimal", "cached": True}, "optimal", 12 + 9 * 4, 0),
        ({"method": "optimal", "cached": True, "snapshot_interval": 3}, "optimal", 24 + 8 * 4, 0),
        ({"method": "optimal", "cached": True, "optimal_batches": 3}, "optimal", 12 + 9 * 6, 0),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else None,
)
def test_trajectory_and_cost(dataset, monkeypatch, changes, alpha, extra_reads, recomputed):
    settings = dataclasses.replace(BASE, **changes).resolved()
    trainer = Trainer(settings, dataset)
    reads, state = counted(trainer, monkeypatch), initial_state(trainer)
    expected = by_hand(settings, dataset, matrix(state.params), alpha)
    for epoch in range(3):
        state, result = trainer.epoch(state, epoch)
    np.testing.assert_allclose(matrix(state.params), expected, atol=2e-5)
    assert sum(reads) == extra_reads
    assert trainer.plan.gradient_evaluations(3) == 16 * (12 + extra_reads + recomputed)
    if callable(alpha):
        assert result.coefficient == pytest.approx(np.mean([alpha(s) for s in range(8, 12)]))


@pytest.mark.parametrize(("draws", "shared"), [("same", STEPS), ("fresh", 0)])
def test_fresh_draws_give_the_pass_masks_that_no_step_has(draws, shared):
    changes = {"model": "convnext_femto", "drop_path": 0.5, "snapshot_draws": draws}
    larger = data.load(**dataclasses.replace(BASE, image_size=32).data_options())
    trainer = Trainer(dataclasses.replace(BASE, **changes).resolved(), larger)
    batches = trainer.begin(State({}, {}, {}, {}), 1)._batches
    of_each_batch = lambda key: {
        jax.random.key_data(jax.random.fold_in(key, index)).tobytes() for index in range(STEPS)
    }
    of_the_pass = of_each_batch(batches.for_snapshot(0)[1])
    assert len(of_the_pass & of_each_batch(batches.key)) == shared


@pytest.mark.parametrize(
    ("changes", "twin"),
    [
        ({"method": "saga"}, lambda: tables.Fixed(1.0, STEPS)),
        (
            {"method": "adaptive_saga", "augment": True},
            lambda: tables.Adaptive(0.9, num_batches=STEPS),
        ),
        (
            {"method": "saga", "cache_dtype": "int4", "accumulate": 2},
            lambda: tables.Fixed(1.0, STEPS, 7),
        ),
    ],
    ids=["saga", "adaptive", "int4"],
)
def test_trajectory_with_a_table(dataset, changes, twin):
    settings = dataclasses.replace(BASE, momentum=0, weight_decay=0, **changes).resolved()
    trainer, twin = Trainer(settings, dataset), twin()
    source = data.TrainBatches(dataset, 16, seed=0, augment=settings.augment, fixed=True)
    state = initial_state(trainer)
    w = matrix(state.params)
    for epoch in range(3):
        state, result = trainer.epoch(state, epoch)
        for index, batch in enumerate(source.epoch(epoch)):
            g = gradient(w, batch)
            g = twin({"kernel": g[:-1], "bias": g[-1]}, source.slot(epoch, index))
            w = w - 0.05 * matrix({"head": g})
    np.testing.assert_allclose(matrix(state.params), w, atol=2e-5)
    assert result.coefficient > 0
    assert trainer.plan.gradient_evaluations(3) == 16 * 12


@pytest.mark.parametrize(
    ("changes", "tx", "cost"),
    [
        ({"method": "mars"}, lambda: optax.chain(svrg.mars(b1=0.9), optax.sgd(0.05, 0.9)), 1),
        (
            {"method": "exact_mars"},
            lambda: optax.chain(svrg.exact_mars(b1=0.9), optax.sgd(0.05, 0.9)),
            2,
        ),
        (
            {"method": "baseline", "optimizer": "nadamw", "beta2": 0.5},
            lambda: optax.nadam(0.05, b2=0.5),
            1,
        ),
    ],
    ids=["mars", "exact_mars", "nadamw"],
)
def test_other_methods_and_optimizers_follow_a_plain_loop(dataset, changes, tx, cost):
    trainer, tx = (
        Trainer(dataclasses.replace(BASE, weight_decay=0, **changes).resolved(), dataset),
        tx(),
    )
    state = initial_state(trainer)
    params = jax.tree.map(np.array, state.params)
    opt_state = tx.init(params)
    for batch in data.TrainBatches(dataset, 16, seed=0, augment=False).epoch(0):

        def fn(params, batch=batch):
            g = gradient(matrix(params), batch).astype("f4")
            return {"head": {"kernel": g[:-1], "bias": g[-1]}}

        updates, opt_state = tx.update(fn(params), opt_state, params, snapshot_grad_fn=fn)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(matrix(trainer.epoch(state, 0)[0].params), matrix(params), atol=1e-4)
    assert trainer.plan.gradient_evaluations(1) == cost * 16 * STEPS


@pytest.mark.parametrize("augment", [False, True])
def test_the_replayed_baseline_steps_twice_through_each_window(dataset, augment):
    changes = {"method": "replayed", "window": 3, "rate_schedule": "cosine", "final_rate": 0.0}
    settings = dataclasses.replace(BASE, momentum=0, weight_decay=0, augment=augment, **changes)
    trainer = Trainer(settings.resolved(), dataset)
    source, state = data.TrainBatches(dataset, 16, seed=0, augment=augment), initial_state(trainer)
    w = matrix(state.params)
    rates = iter(0.05 * (1 + np.cos(np.pi * np.arange(24) / 24)) / 2)
    for epoch in range(3):
        state, _ = trainer.epoch(state, epoch)
        for index in (0, 1, 2, 0, 1, 2, 3, 3):
            w = w - next(rates) * gradient(w, source.batch(epoch, index))
    np.testing.assert_allclose(matrix(state.params), w, atol=2e-5)
    assert trainer.plan.gradient_evaluations(3) == 16 * 24


def test_muon_orthogonalises_hidden_kernels_and_leaves_the_rest_to_adam():
    rng = np.random.default_rng(0)
    shapes = {"conv": (3, 3, 2, 5), "wide": (4, 7), "embedding": (2, 4), "head": (7, 3)}
    draw = lambda: {k: {"kernel": rng.normal(size=v).astype("f4")} for k, v in shapes.items()}
    params, grads = draw(), draw()
    tx = chain(dataclasses.replace(BASE, method="baseline", optimizer="muon"), STEPS)
    updates, _ = jax.jit(tx.update)(grads, tx.init(params), params)
    for name, shape in shapes.items():
        grad, update, param = (
            tree[name]["kernel"].reshape(-1, shape[-1]) for tree in (grads, updates, params)
        )
        if name in ("embedding", "head"):  # Nesterov Adam's first step.
            direction = np.sign(grad) * (1 + 0.9 * 0.1 / (1 - 0.9**2))
        else:
            left, values, right = np.linalg.svd(grad.astype(float), full_matrices=False)
            values /= np.linalg.norm(values)
            for _ in range(5):
                values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
            direction = 0.2 * max(grad.shape) ** 0.5 * (left * values) @ right
        np.testing.assert_allclose(update, -0.05 * (direction + 0.01 * param), atol=1e-5)


def test_fixed_batches_keep_their_examples_and_leave_none_out_for_good(dataset):
    source = data.TrainBatches(dataset, 16, seed=0, augment=False, fixed=True)
    epochs = [
        {
            source.slot(e, i): {x.tobytes() for x in batch["image"]}
            for i, batch in enumerate(source.epoch(e))
        }
        for e in range(10)
    ]
    for slots in epochs:
        assert len(set().union(*slots.values())) == 64
        assert sum(len(slots[k] - epochs[0][k]) for k in range(STEPS)) <= 2 * 6  # The 6 left over.
    assert len(set().union(*(rows for slots in epochs for rows in slots.values()))) == 70
    assert len({tuple(slots) for slots in epochs}) > 5


def test_tracking_measures_the_gradients_in_use_and_changes_nothing(dataset):
    changes = {"track_variance": True, "track_coefficient": True, "track_points": 2}
    settings = dataclasses.replace(BASE, **changes).resolved()
    trainer = Trainer(settings, dataset)
    state = initial_state(trainer)
    start = matrix(state.params)
    state, result = trainer.epoch(state, 0)
    first, last = result.tracked
    batches = data.TrainBatches(dataset, 16, seed=0, augment=False).epoch(0)
    raw = np.var([gradient(start, batch) for batch in batches], axis=0).sum()
    assert first["raw_variance_total"] == pytest.approx(raw, rel=1e-4)
    assert first["variance_total"] == pytest.approx(0.4**2 * raw, rel=1e-4)
    assert (first["optimal_coefficient"], first["correlation"]) == pytest.approx((1, 1), abs=1e-4)
    assert (last["epoch"], last["correlation"] < 0.999) == (0.75, True)
    expected = by_hand(dataclasses.replace(settings, epochs=1), dataset, start, linear)
    np.testing.assert_allclose(matrix(state.params), expected, atol=2e-5)


def test_tracking_does_not_favour_the_batches_just_trained_on(dataset):
    settings = dataclasses.replace(BASE, track_variance=True, track_batches=2, track_points=2)
    trainer = Trainer(settings.resolved(), dataset)
    state = initial_state(trainer)
    start = matrix(state.params)
    measured = trainer.epoch(state, 0)[1].tracked[0]["raw_variance_total"]
    source = data.TrainBatches(dataset, 16, seed=0, augment=False)
    variance = lambda batches: np.var([gradient(start, b) for b in batches], axis=0).sum()
    assert measured == pytest.approx(variance(drawn(source, 0, 2)), rel=1e-4)
    assert measured != pytest.approx(variance(source.epoch(0, 0, 2)), rel=1e-2)


@pytest.mark.parametrize(
    "changes", [{}, {"snapshot_interval": 4}, {"track_batches": 2}, {"cache_dtype": "int8"}]
)
def test_the_cache_does_not_change_what_is_tracked(dataset, changes):
    settings = dataclasses.replace(BASE, method="alpha", track_variance=True, track_points=9)
    settings = dataclasses.replace(settings, cached=True, **changes)
    found = []
    for mode in (settings, dataclasses.replace(settings, cached=False, cache_dtype="float32")):
        trainer = Trainer(mode.resolved(), dataset)
        state, first = trainer.epoch(initial_state(trainer), 0)
        points = first.tracked + trainer.epoch(state, 1)[1].tracked
        points = points[:1] if "cache_dtype" in changes else points  # Then their paths part.
        found.append([point["variance_total"] for point in points])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_evaluation_counts_every_example_once(dataset):
    trainer = Trainer(BASE.resolved(), dataset)
    state = initial_state(trainer)
    (whole,) = data.eval_batches(dataset, "val", 37)
    scores = log_softmax(inputs(whole) @ matrix(state.params), axis=1)
    own = scores[np.arange(37), whole["label"]]
    rank = (scores > own[:, None]).sum(1)
    expected = (-own.mean(), np.mean(rank < 1), np.mean(rank < 5), 37)
    assert evaluate(trainer.programs.network, state, dataset, "val", 12) == pytest.approx(expected)


def test_warm_up_then_cosine_to_the_final_rate():
    settings = Settings(epochs=10, warmup_epochs=2, learning_rate=0.1)
    rates = [float(optimizer.learning_rate(settings, 5)(step)) for step in (0, 5, 10, 30, 50)]
    assert rates == pytest.approx([0, 0.05, 0.1, 0.0500005, 1e-6], rel=1e-4)


def test_plateau_divides_the_rate_by_ten():
    changes = {"rate_schedule": "plateau", "plateau_epochs": 2, "momentum": 0, "weight_decay": 0}
    tx = chain(dataclasses.replace(BASE, method="baseline", **changes), 2)
    params = {"b": np.ones(1, "f4")}
    state, rates, update = tx.init(params), [], jax.jit(tx.update)
    for _ in range(7):
        updates, state = update(params, state, params, value=1.0)
        rates.append(-updates["b"][0])
    np.testing.assert_allclose(rates, 5 * [0.05] + 2 * [0.005], rtol=1e-6)


@pytest.fixture
def noisy_network(monkeypatch):
    """A small network with both BatchNorm and stochastic depth's random stream."""
    import flax.linen as nn

    class Noisy(nn.Module):
        @nn.compact
        def __call__(self, images, *, train):
            x = nn.BatchNorm(not train, momentum=0.5)(images.reshape(len(images), -1))
            x = nn.Dropout(0.5, deterministic=not train, rng_collection="drop_path")(x)
            return nn.Dense(10)(x)

    network = models.Network(Noisy(), (8, 8, 1), stochastic=True)
    monkeypatch.setattr(programs, "network", lambda *_: network)
    return network


@pytest.mark.usefixtures("noisy_network")
@pytest.mark.parametrize("accumulate", [1, 2])
def test_masks_are_replayed_and_statistics_advance_once_per_step(dataset, accumulate):
    def train(**changes):
        settings = dataclasses.replace(BASE, method="svrg", accumulate=accumulate, **changes)
        trainer = Trainer(settings.resolved(), dataset)
        return jax.device_get(trainer.epoch(initial_state(trainer), 0)[0])

    recomputed, cached = train(), train(cached=True)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), recomputed, cached)
    mean = 0
    for batch in data.TrainBatches(dataset, 16, seed=0, augment=False).epoch(0):
        mean = (mean + batch["image"].mean(0).ravel()) / 2
    np.testing.assert_allclose(recomputed.stats["BatchNorm_0"]["mean"], mean, atol=1e-6)


def test_micro_batches_draw_different_masks(noisy_network):
    params, stats = noisy_network.init(jax.random.key(0))
    images = np.random.default_rng(0).normal(size=(4, 8, 8, 1)).astype("f4")
    batch = {"image": images, "label": np.eye(10, dtype="f4")[:4]}
    doubled, key = jax.tree.map(lambda x: x.repeat(2, axis=0), batch), jax.random.key(1)
    one, two = (objective.build(noisy_network, 0.0, count) for count in (1, 2))
    halves = [one(params, batch, stats, k)[0] for k in jax.random.split(key)]
    assert halves[0] != halves[1]
    assert two(params, doubled, stats, key)[0] == pytest.approx(np.mean(halves), rel=1e-5)


def test_bfloat16_compute_follows_float32_and_keeps_float32_state(dataset):
    changes = {"dtype": "bfloat16", "cached": True, "cache_dtype": "bfloat16"}
    settings = dataclasses.replace(BASE, epochs=1, **changes).resolved()
    trainer = Trainer(settings, dataset)
    state = initial_state(trainer)
    expected = by_hand(settings, dataset, matrix(state.params), linear)
    state, _ = trainer.epoch(state, 0)
    assert 1e-6 < np.abs(matrix(state.params) - expected).max() < 2e-3
    assert state.opt_state[0].full_grad["head"]["kernel"].dtype == np.float32


@pytest.mark.extra
def test_the_convex_minimum_is_scikit_learn_s_and_svrg_reaches_it(tmp_path):
    changes = {
        "method": "svrg",
        "epochs": 60,
        "momentum": 0,
        "learning_rate": 0.1,
        "weight_decay": 0.5,
    }
    settings = dataclasses.replace(
        BASE, train_examples=128, label_smoothing=0, train_loss="excess", **changes
    )
    dataset = run.load_data(settings)
    (whole,) = data.eval_batches(dataset, "train", 128)
    fit = LogisticRegression(C=1 / (0.5 * 128), tol=1e-10, max_iter=1000)
    fit.fit(whole["image"].reshape(128, -1).astype(float), whole["label"])
    head = {"kernel": fit.coef_.T, "bias": fit.intercept_}
    assert abs(minimum.Problem(dataset, 0.5).excess({"head": head})) < 1e-10

    gaps = [
        row["train_loss"] for row in run.run(settings, tmp_path, label="", checkpoint_seconds=99)
    ]
    assert all(0 < after < before for before, after in itertools.pairwise(gaps[::10]))
    assert gaps[-1] < gaps[0] / 100


def test_noise_makes_exactly_that_share_of_the_training_labels_wrong():
    settings = Settings(train_examples=1000)
    noisy, clean = (run.load_data(dataclasses.replace(settings, label_noise=x)) for x in (0.4, 0))
    wrong, right = (dataset.train.labels(np.arange(1000)) for dataset in (noisy, clean))
    assert ((wrong != right).sum(), set(wrong)) == (400, set(range(10)))
    assert noisy.val is clean.val
