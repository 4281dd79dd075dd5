"""Every link in and beside every wrapper of Optax. Each cell of `CELLS` is right, or is refused.

A right cell is compared with the same wrapper around the link's twin, which is written in NumPy and
knows nothing of the library.
"""

import copy
from collections import OrderedDict
from typing import Any, NamedTuple

import flax.serialization
import jax
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import svrg_optax as svrg
from tests.cases import extra
from tests.library import oracles, tables, windows
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem()
ORDER, RATE, STRENGTH = tables.ORDER[:8], 0.02, 0.5
FULL_GRAD = oracles.gradient(PARAMS, *BATCHES)
TRAINED = {"w": True, "b": False}
sometimes = lambda step: step % 3 != 1
contrib = optax.contrib

WRAPPERS = {
    "chain": optax.chain,
    "named_chain": lambda tx: optax.named_chain(("inner", tx)),
    "with_extra_args_support": optax.with_extra_args_support,
    "inject_hyperparams": lambda tx: optax.inject_hyperparams(lambda unused: tx)(unused=1.0),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 3),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 2).gradient_transformation(),
    "masked": lambda tx: optax.chain(
        optax.masked(tx, TRAINED), optax.freeze({"w": False, "b": True})
    ),
    "partition": lambda tx: optax.partition({True: tx, False: optax.sgd(RATE)}, TRAINED),
    "selective_transform": lambda tx: optax.selective_transform(
        tx, freeze_mask={"w": False, "b": True}
    ),
    "conditionally_mask": lambda tx: optax.conditionally_mask(tx, sometimes),
    "conditionally_transform": lambda tx: optax.conditionally_transform(tx, sometimes),
    "flatten": optax.flatten,
    "lookahead": lambda tx: optax.lookahead(tx, 2, 0.5),
    "split_real_and_imaginary": contrib.split_real_and_imaginary,
    "schedule_free": lambda tx: contrib.schedule_free(tx, RATE),
    "mechanize": lambda tx: contrib.mechanize(tx, s_init=0.05),
    "sam": lambda tx: contrib.sam(tx, optax.chain(contrib.normalize(), optax.sgd(0.01))),
    "galore": lambda tx: contrib.scale_by_galore(rank=2, update_proj_gap=3, base_optimizer=tx),
    "apply_every": lambda tx: optax.chain(optax.apply_every(2), tx),
}

# For each link, the verdict inside the wrapper and then beside it. Beside is before the wrapper,
# and for the penalty after it.
#   ok  right
#   no  refused by `check_chain`, and so by `take_snapshot` and `table_status`
#   err refused by an error in `take_snapshot` or the first `update`, or by a warning in `init`
#   lag `order` falls behind once the wrapper skips a call. No state shows this, so the docstring
#       forbids it, and passing `batch_index` as well reveals it
TABLE = """
                          svrg     saga     ordered  mars     exact    prox
chain                     ok  ok   ok  ok   ok  ok   ok  ok   ok  ok   ok  ok
named_chain               ok  ok   ok  ok   ok  ok   ok  ok   ok  ok   ok  ok
with_extra_args_support   ok  ok   ok  ok   ok  ok   ok  ok   ok  ok   ok  ok
inject_hyperparams        ok  ok   ok  ok   ok  ok   ok  ok   ok  ok   ok  ok
apply_if_finite           ok  ok   ok  ok   lag ok   ok  ok   ok  ok   ok  ok
MultiSteps                no  ok   no  ok   no  ok   ok  no   no  no   ok  no
masked                    no  ok   ok  ok   ok  ok   ok  ok   no  ok   ok  ok
partition                 no  ok   ok  ok   ok  ok   ok  ok   no  ok   ok  ok
selective_transform       no  ok   ok  ok   ok  ok   ok  ok   no  ok   ok  ok
conditionally_mask        ok  ok   ok  ok   lag ok   ok  ok   ok  ok   ok  no
conditionally_transform   ok  ok   ok  ok   lag ok   ok  ok   ok  ok   ok  ok
flatten                   err ok   ok  ok   ok  ok   err ok   err ok   ok  ok
lookahead                 no  ok   no  ok   no  ok   ok  ok   no  err  ok  no
split_real_and_imaginary  err ok   err ok   ok  ok   ok  ok   err ok   ok  ok
schedule_free             ok  ok   ok  ok   ok  ok   ok  ok   ok  ok   no  no
mechanize                 no  ok   no  ok   no  ok   ok  ok   ok  ok   no  no
sam                       no  err  no  err  no  ok   ok  no   no  no   ok  no
galore                    no  ok   no  ok   no  ok   no  ok   no  ok   no  ok
apply_every               no  ok   no  ok   no  ok   no  no   no  no   no  no
"""
_HEADER, *_ROWS = map(str.split, TABLE.strip().splitlines())
CELLS = {
    (link, place, wrapper): verdicts[2 * column + side]
    for wrapper, *verdicts in _ROWS
    for column, link in enumerate(_HEADER)
    for side, place in enumerate(("inside", "beside"))
}
LINKS = {
    "svrg": ("alpha_svrg", lambda: svrg.alpha_svrg(0.6)),
    "saga": ("alpha_saga", lambda: svrg.alpha_saga(0.6, 3)),
    "ordered": ("adaptive_saga", lambda: svrg.adaptive_saga(3, order=jax.numpy.array(ORDER).take)),
    "mars": ("mars", svrg.mars),
    "exact": ("exact_mars", svrg.exact_mars),
    "prox": ("prox.transform", lambda: svrg.prox.transform(svrg.prox.l1(STRENGTH), RATE)),
}


class Twin:
    """A link in NumPy. Its state is the number of its calls that the wrapper has kept."""

    def __init__(self, link):
        self.link, self.index = link, None
        self.history = [{"saga": tables.Fixed(0.6), "ordered": tables.Adaptive(0.9)}.get(link)]

    def transformation(self):
        return optax.GradientTransformation(lambda _: np.int32(0), self.update)

    def update(self, updates, kept, params):
        del self.history[int(kept) + 1 :]
        names = [path[0].key if path else "" for path, _ in jax.tree.leaves_with_path(updates)]
        as_dict = lambda tree: dict(zip(names, map(np.float64, jax.tree.leaves(tree)), strict=True))
        result, memory = self.step(
            as_dict(updates), copy.deepcopy(self.history[-1]), params, as_dict
        )
        self.history.append(memory)
        leaves = [jax.numpy.float32(result[name]) for name in names]
        return jax.tree.unflatten(jax.tree.structure(updates), leaves), kept + 1

    def step(self, g, memory, params, as_dict):
        batch = BATCHES[self.index]
        if self.link == "svrg":
            return oracles.Fixed(0.6)(g, oracles.gradient(PARAMS, batch), FULL_GRAD), None
        if self.link in ("saga", "ordered"):
            return memory(g, self.index), memory
        if self.link == "prox":
            w, shrink = as_dict(params), lambda x: x - np.clip(x, -RATE * STRENGTH, RATE * STRENGTH)
            return {k: shrink(w[k] + g[k]) - w[k] for k in g}, None
        if self.link == "exact":
            before, memory = oracles.gradient(memory or PARAMS, batch), params
        else:
            before, memory = memory or dict.fromkeys(g, 0), g
        c = {k: g[k] + 0.025 * 0.95 / 0.05 * (g[k] - before[k]) for k in g}
        return {k: c[k] / max(1, np.linalg.norm(c[k])) if k == "w" else g[k] for k in g}, memory


def placed(tx, link, place, wrapper):
    if wrapper == "galore" and not hasattr(contrib, "scale_by_galore"):
        pytest.skip("This Optax has no GaLore")
    wrap, sgd = WRAPPERS[wrapper], optax.sgd(RATE)
    if place == "inside":
        return wrap(optax.chain(sgd, tx) if link == "prox" else optax.chain(tx, sgd))
    return optax.chain(wrap(sgd), tx) if link == "prox" else optax.chain(tx, wrap(sgd))


def train(tx, wrapper, start=lambda state: state, keywords=lambda index: {}):
    """Optax's control flow runs in Python here, so the twin can be NumPy."""
    params = jax.tree.map(jax.numpy.asarray, PARAMS)
    state = start(tx.init(params))
    if wrapper == "lookahead":
        params = optax.LookaheadParams.init_synced(params)
    for index in ORDER:
        grads = oracles.gradient(getattr(params, "fast", params), BATCHES[index])
        grads = jax.tree.map(jax.numpy.float32, grads)
        updates, state = tx.update(grads, state, params, **keywords(index))
        params = optax.apply_updates(params, updates)
    return params


def train_ours(link, place, wrapper):
    tx = optax.chain(placed(LINKS[link][1](), link, place, wrapper))
    svrg.check_chain(jax.eval_shape(tx.init, PARAMS))

    def keywords(index):
        if link in ("svrg", "exact"):
            return {"batch": BATCHES[index]}
        return {"batch_index": index} if link == "saga" else {}

    @jax.jit
    def update(*args, batch=None, **keywords):
        fn = {} if batch is None else {"snapshot_grad_fn": oracles.grad_fn(batch)}
        return tx.update(*args, **keywords, **fn)

    snapshot = lambda state: (
        svrg.take_snapshot(state, PARAMS, FULL_GRAD) if link == "svrg" else state
    )
    return train(tx._replace(update=update), wrapper, snapshot, keywords)


def cells(verdict):
    """Training takes time, so of the right placements `make test` runs only those of SVRG."""
    is_quick = lambda link, place, wrapper: verdict != "ok" or link == "svrg"
    chosen = [cell if is_quick(*cell) else extra(*cell) for cell in CELLS if CELLS[cell] == verdict]
    return pytest.mark.parametrize(("link", "place", "wrapper"), chosen)


@pytest.fixture(autouse=True)
def _broadcasting_allowed(_strict):
    with jax.numpy_rank_promotion("allow"):  # Some of the wrappers broadcast.
        yield


@cells("ok")
def test_right(link, place, wrapper):
    twin = Twin(link)

    def note(index):
        twin.index = index
        return {}

    with jax.disable_jit():
        expected = train(
            placed(twin.transformation(), link, place, wrapper), wrapper, keywords=note
        )
    assert_close(train_ours(link, place, wrapper), expected, 2e-5)


@cells("no")
def test_refused_by_name(link, place, wrapper):
    name, make = LINKS[link]
    state = jax.eval_shape(placed(make(), link, place, wrapper).init, PARAMS)
    snapshot = lambda state: svrg.take_snapshot(state, PARAMS, PARAMS)
    for reader in (svrg.check_chain, snapshot if link == "svrg" else svrg.table_status):
        with pytest.raises(ValueError, match=f"`opt_state` has `{name}` (before|inside|after) "):
            reader(state)


@cells("err")
def test_refused_at_once(link, place, wrapper):
    with pytest.raises((ValueError, TypeError, UserWarning)):
        train_ours(link, place, wrapper)


@cells("lag")
def test_a_skipped_call_is_revealed_by_the_batch_index(link, place, wrapper):
    tx = placed(LINKS[link][1](), link, place, wrapper)
    state, update = tx.init(PARAMS), jax.jit(tx.update)
    for step, index in enumerate(ORDER[:3]):  # The wrappers skip step 1.
        assert svrg.table_status(state).rejected == 0
        grads = optax.tree.scale(np.nan if step == 1 else 1, PARAMS)
        _, state = update(grads, state, PARAMS, batch_index=index)
    assert svrg.table_status(state) == (1, 1)


# The window wraps an optimizer itself. These are its verdicts around a wrapper, and inside one.
# Nothing may be chained after it.
#   seen  the wrapper hides the replay, so the run is stopped
WINDOW_TABLE = """
chain                     ok  ok
named_chain               ok  ok
with_extra_args_support   ok  ok
inject_hyperparams        ok  ok
apply_if_finite           ok  no
MultiSteps                ok  seen
masked                    ok  no
partition                 ok  no
selective_transform       ok  no
conditionally_mask        ok  no
conditionally_transform   ok  no
flatten                   ok  ok
lookahead                 ok  no
split_real_and_imaginary  ok  ok
schedule_free             ok  no
mechanize                 ok  no
sam                       ok  no
galore                    ok  no
apply_every               ok  no
"""
WINDOW_CELLS = [
    (wrapper, place, verdict)
    for wrapper, *verdicts in map(str.split, WINDOW_TABLE.strip().splitlines())
    for place, verdict in zip(("around", "inside", "beside"), [*verdicts, "no"], strict=True)
]


@pytest.mark.extra
@pytest.mark.parametrize(("wrapper", "place", "verdict"), WINDOW_CELLS)
def test_a_window(wrapper, place, verdict):
    base = placed(optax.identity(), "window", "inside", wrapper)
    wrap, sgd = WRAPPERS[wrapper], optax.sgd(RATE)
    tx = {
        "around": lambda: windows.tx(base),
        "inside": lambda: wrap(windows.tx(sgd)),
        "beside": lambda: optax.chain(windows.tx(optax.identity()), wrap(sgd)),
    }[place]()
    params, state = PARAMS, tx.init(PARAMS)
    if verdict == "no":
        for reader in (svrg.check_chain, svrg.window_status):
            with pytest.raises(ValueError, match="`opt_state` has `windowed_svrg` "):
                reader(state)
        return

    fast, update = lambda params: getattr(params, "fast", params), jax.jit(tx.update)
    if wrapper == "lookahead":
        params = optax.LookaheadParams.init_synced(params)
    expected, base_state, batches = params, base.init(PARAMS), windows.BATCHES
    if verdict == "seen":
        with pytest.raises(windows.FROM_JIT, match="not replayed"):
            windows.run(tx, windows.calls(3 * batches))
        return
    for batch in windows.calls(batches):
        updates, state = update(oracles.grad_fn(batch)(fast(params)), state, params)
        params = optax.apply_updates(params, updates)
    for run in (batches[:3], batches[3:]):
        snapshot = fast(expected)
        for batch in run:
            grads = (oracles.gradient(p, batch) for p in (fast(expected), snapshot))
            grads = oracles.Fixed(windows.ALPHA)(*grads, oracles.gradient(snapshot, *run))
            grads = jax.tree.map(jax.numpy.float32, grads)
            updates, base_state = base.update(grads, base_state, expected)
            expected = optax.apply_updates(expected, updates)
    assert_close(params, expected, 2e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: optax.chain(windows.tx(optax.identity()), optax.adamw(0.1)),
        lambda: optax.chain(windows.tx(optax.identity()), optax.sgd(0.1, 0.9)),
        lambda: optax.chain(windows.tx(), LINKS["prox"][1]()),
        lambda: optax.chain(svrg.mars(), windows.tx()),
        lambda: windows.tx(optax.chain(svrg.alpha_saga(1.0, 3), windows.SGD)),
        lambda: windows.tx(optax.chain(svrg.mars(), WRAPPERS["MultiSteps"](windows.SGD))),
    ],
    ids=["adamw after", "momentum after", "penalty after", "mars before", "saga in", "wrong in"],
)
def test_a_window_among_other_links_is_refused(build):
    with pytest.raises(ValueError, match=r"`opt_state` has `\w+` (in one chain|after|before)"):
        svrg.window_status(build().init(PARAMS))


class CountingState(NamedTuple):
    """The state of a link or a wrapper that is not Optax's."""

    count: int
    inner_state: Any = None


class TrainingState(NamedTuple):
    weights: Any
    opt_state: Any


DECAYING = optax.cosine_decay_schedule(0.1, 10)
own = lambda init: optax.GradientTransformation(init, None)
NOT_KNOWN = {
    "a schedule": optax.scale_by_learning_rate(DECAYING),
    "Prodigy": contrib.prodigy(),
    "noise": optax.add_noise(0.1, 0.5, key=0),
    "a link of one's own": own(lambda _: CountingState(0)),
}


@pytest.mark.parametrize("place", ["before", "after", "after, nested", "after, named"])
@pytest.mark.parametrize("name", NOT_KNOWN)
def test_a_link_with_a_state_may_not_stand_beside_a_window(name, place):
    window, other = windows.tx(), NOT_KNOWN[name]
    tx = {
        "before": optax.chain(other, window),
        "after": optax.chain(window, other),
        "after, nested": optax.chain(optax.chain(optax.identity(), window), optax.chain(other)),
        "after, named": optax.named_chain(("z", window), ("a", other)),
    }[place]
    with pytest.raises(ValueError, match=r"in one chain .* Put the whole optimizer inside"):
        svrg.check_chain({"trainer": jax.eval_shape(tx.init, PARAMS)})


@pytest.mark.parametrize(
    ("tx", "cause"),
    [
        (optax.chain(windows.tx(), optax.add_decayed_weights(-1e-4)), "such as weight decay"),
        (optax.chain(windows.tx(), own(lambda _: np.int32(0))), "in one chain before"),
        (optax.inject_hyperparams(lambda rate: windows.tx(optax.sgd(rate)))(DECAYING), "schedule"),
        (own(lambda p: CountingState(0, windows.tx().init(p))), "inside .* `CountingState`"),
        (windows.tx(windows.tx()), "inside .* `WindowedSVRGState`"),
    ],
    ids=["decay after", "a bare count after", "a schedule around", "own wrapper", "a window"],
)
def test_what_else_is_refused_outside_a_window(tx, cause):
    with pytest.raises(ValueError, match=cause):
        svrg.check_chain(tx.init(PARAMS))


PLAIN_STATES = {
    "an array": own(lambda _: np.int32(0)),
    "a dict": own(lambda _: {"count": np.int32(0)}),
    "like the parameters": own(lambda params: params),
}


@pytest.mark.parametrize("name", PLAIN_STATES)
@pytest.mark.parametrize(
    "build",
    [
        lambda link: optax.chain(link, svrg.alpha_svrg(1.0)),
        lambda link: optax.chain(link, optax.chain(svrg.alpha_svrg(1.0), windows.SGD)),
        lambda link: optax.named_chain(("a", link), ("b", svrg.alpha_saga(1.0, 3))),
        lambda link: optax.chain(link, windows.tx()),
        lambda link: optax.chain(windows.tx(), link),
    ],
    ids=["svrg", "nested", "saga", "before a window", "after a window"],
)
def test_a_link_of_one_s_own_is_seen_whatever_its_state(name, build):
    state, readers = build(PLAIN_STATES[name]).init(PARAMS), [svrg.check_chain]
    if name != "like the parameters":  # Or this may be a trainer's `(params, opt_state)`.
        readers.append(lambda state: svrg.applied_coefficient({"trainer": state}))
    for read in readers:
        with pytest.raises(ValueError, match=r"after another transformation|in one chain"):
            read(state)


def test_a_snapshot_tells_a_chain_of_three_from_a_trainer_s_tuple():
    first, tx = PLAIN_STATES["like the parameters"], optax.chain(svrg.alpha_svrg(1.0), windows.SGD)
    state = optax.chain(first, svrg.alpha_svrg(1.0), windows.SGD).init(PARAMS)
    with pytest.raises(ValueError, match="after another transformation"):
        svrg.take_snapshot(state, PARAMS, PARAMS)
    pair = PARAMS, tx.init(PARAMS)
    for tree in pair, (7, pair), (7, TrainingState(*pair)):
        assert svrg.snapshot_status(svrg.take_snapshot(tree, PARAMS, PARAMS)).active


def test_links_with_no_state_may_come_before_a_window():
    halve = optax.chain(optax.zero_nans(), optax.scale(0.5))
    params, state = windows.run(optax.chain(halve, windows.tx(optax.sgd(0.1))))
    assert svrg.window_status(state).rejected == 0
    assert_close(params, windows.expected_run(optax.sgd(0.05)))


def test_a_trainer_s_own_tree_is_no_chain_and_no_wrapper():
    state, other = windows.tx().init(PARAMS), optax.adam(0.1).init(PARAMS)
    trees = [(PARAMS, state), (state, PARAMS, 7), TrainingState(PARAMS, state), [state, other]]
    for tree in (*trees, (TrainingState(PARAMS, state), 7), OrderedDict(p=PARAMS, s=state)):
        assert svrg.window_status(tree) == (True, 2, 0)


def test_sam_that_computes_its_own_gradient_is_refused_inside_a_window():
    sam = contrib.sam(optax.sgd(RATE), optax.sgd(0.01), opaque_mode=True)
    tx = windows.tx(optax.chain(optax.clip(1), optax.apply_if_finite(sam, 3)))
    state = tx.init(PARAMS)
    for use in (svrg.check_chain, lambda state: tx.update(PARAMS, state, PARAMS)):
        with pytest.raises(ValueError, match=r"around `optax\.contrib\.sam\(opaque_mode=True"):
            use(state)


def test_accumulation_outside_a_window_needs_a_longer_replay():
    _, micro = oracles.problem(12 * (4,))
    large = [jax.tree.map(lambda *x: np.concatenate(x), *micro[i : i + 2]) for i in range(0, 12, 2)]
    params, _ = windows.run(optax.MultiSteps(windows.tx(), 2), svrg.replay(micro, 2 * 3))
    assert_close(params, windows.expected_run(batches=large))


def test_sam_that_computes_its_own_gradient_would_discard_the_correction():
    sam = contrib.sam(optax.sgd(RATE), optax.sgd(0.01), opaque_mode=True)
    with pytest.raises(ValueError, match=r"`adaptive_saga` before `optax\.contrib\.sam"):
        svrg.check_chain(optax.chain(LINKS["ordered"][1](), sam).init(PARAMS))


@pytest.mark.parametrize(
    "after", [svrg.prox.transform(svrg.prox.nonnegative(), 1), optax.scale_by_schedule(abs)]
)
def test_a_constraint_or_a_schedule_may_follow_accumulation(after):
    tx = optax.chain(svrg.alpha_saga(1.0, 3), WRAPPERS["MultiSteps"](optax.sgd(RATE)), after)
    assert svrg.table_status(tx.init(PARAMS)) == (0, 0)


def test_a_penalty_under_accumulation_gives_the_lasso():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 16, 4))
    y = x @ [1, -2, 3, 0] + rng.normal(size=(8, 16))
    inner = optax.chain(optax.sgd(0.1), svrg.prox.transform(svrg.prox.l1(0.3), 0.1))
    saga = svrg.alpha_saga(1.0, 8)
    tx = optax.chain(saga, optax.MultiSteps(inner, 4).gradient_transformation())
    w, update = np.zeros(4, "f4"), jax.jit(tx.update)
    state = tx.init(w)
    for i in map(svrg.batch_order(8, 150), range(1200)):
        updates, state = update(x[i].T @ (x[i] @ w - y[i]) / 16, state, w, batch_index=i)
        w = w + np.asarray(updates)
    lasso = Lasso(0.3, fit_intercept=False, tol=1e-10).fit(x.reshape(-1, 4), y.ravel())
    assert_close(w, lasso.coef_, 1e-4)


def test_a_penalty_continues_from_a_plain_stored_state():
    tx = svrg.prox.transform(svrg.prox.l1(1.0), lambda count: 0.25 * count)
    stored = optax.ScaleByScheduleState(np.int32(2))  # As a pickle of an earlier release holds it.
    restored = flax.serialization.from_bytes(tx.init(0.0), flax.serialization.to_bytes(stored))
    for state in (stored, restored):
        assert tx.update(0.0, state, 3.0) == (-0.5, (3,))


def test_frozen_weights_get_no_rows_and_each_part_may_have_a_table():
    saga = svrg.alpha_saga(1.0, 3)
    state = optax.selective_transform(saga, freeze_mask={"w": True, "b": False}).init(PARAMS)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 3 * 4
    assert svrg.applied_coefficient(state) == 0
    tx = optax.partition({True: saga, False: svrg.adaptive_saga(3)}, TRAINED)
    _, state = tx.update(PARAMS, tx.init(PARAMS), batch_index=0)
    _, state = tx.update(PARAMS | {"b": np.nan * PARAMS["b"]}, state, batch_index=1)
    assert svrg.table_status(state) == (1, 1)
    with pytest.raises(ValueError, match="2 SAGA states, of `adaptive_saga` and `alpha_saga`"):
        svrg.applied_coefficient(state)
