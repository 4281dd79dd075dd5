"""Checkpoints, including the ones that earlier releases wrote."""

import pickle
import subprocess
import sys
from pathlib import Path

import flax.serialization
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close, assert_identical

PARAMS, BATCHES = oracles.problem()
BASE = optax.adamw(0.05)
STORED = Path(__file__).parents[1] / "data"


def interrupted(method, params=PARAMS):
    """Returns the run one step into its second epoch, and a function that finishes it."""
    tx = optax.chain(method.tx(), BASE)
    step = jax.jit(oracles.make_step(tx))
    params, state = oracles.run(tx, params, BATCHES, epochs=1)
    state = svrg.take_snapshot(state, params, oracles.FULL_GRAD(params, BATCHES))
    return step(params, state, BATCHES[0]), lambda saved: step(
        *step(*saved, BATCHES[1]), BATCHES[2]
    )


def blank(method):
    return PARAMS, optax.chain(method.tx(), BASE).init(PARAMS)


def test_flax_serialization_continues_bit_for_bit(method):
    saved, finish = interrupted(method)
    restored = flax.serialization.from_bytes(blank(method), flax.serialization.to_bytes(saved))
    assert_identical(finish(restored), finish(saved))


@pytest.mark.parametrize("devices", [4, 2])
def test_orbax_restores_onto_the_same_or_another_device_count(method, devices, tmp_path):
    def shardings(tree, count):
        mesh = jax.make_mesh((count,), ("data",), (AxisType.Auto,), devices=jax.devices()[:count])
        return jax.tree.map(lambda x: NamedSharding(mesh, P("data") if x.ndim == 2 else P()), tree)

    saved, finish = interrupted(method)
    saved = jax.device_put(saved, shardings(saved, 4))
    target = jax.device_put(blank(method), shardings(saved, devices))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", target)
    assert_identical(restored, saved)
    assert len(svrg.snapshot_params(restored[1])["w"].devices()) == devices
    (assert_identical if devices == 4 else assert_close)(finish(restored), finish(saved))


def test_released_state_opens_whole_and_continues(method):
    """Never regenerate these files. A change of format needs a migration."""
    data = (STORED / f"{method.factory.__name__}-v1.msgpack").read_bytes()
    restored = flax.serialization.from_bytes(blank(method), data)
    assert_identical(
        flax.serialization.to_state_dict(restored), flax.serialization.msgpack_restore(data)
    )
    _, finish = interrupted(method)
    oracle = method.oracle()
    oracle.uncentred_steps = 4  # The stored adaptive averages are of <g, v>.
    assert_close(finish(restored)[0], oracles.expected_run(oracle, BASE, PARAMS, BATCHES))


def test_released_pickle_opens_whole(method):
    """A pickle names the module of each class, so those names are part of the format."""
    name = method.factory.__name__
    params, state = pickle.loads((STORED / f"{name}-v1.pickle").read_bytes())
    same = flax.serialization.from_bytes(
        blank(method), (STORED / f"{name}-v1.msgpack").read_bytes()
    )
    assert type(state) is type(same[1][0])
    assert_close((params, state), (same[0], same[1][0]))


def test_released_pickle_of_diagnostics_opens_whole():
    status, report, statistics = pickle.loads((STORED / "results-v1.pickle").read_bytes())
    params, _ = pickle.loads((STORED / "adaptive_svrg-v1.pickle").read_bytes())
    assert status._asdict() == {"active": True, "rejected": 0}
    assert_close(report, svrg.variance_report(oracles.loss)(params, PARAMS, BATCHES))
    assert_close(statistics, svrg.coefficient_statistics(oracles.loss)(params, PARAMS, BATCHES))


def test_released_pickle_of_other_results_opens_whole():
    stored = pickle.loads((STORED / "others-v1.pickle").read_bytes())
    penalty = svrg.prox.transform(svrg.prox.l1(1.0), lambda count: 0.1 * count)
    updates, state = penalty.update(np.float32(0), stored["penalty"], np.float32(1))
    assert_close((updates, state.count), (-0.2, 3))
    assert type(state) is type(stored["penalty"])
    solution = stored["solution"]
    assert isinstance(solution, svrg.Solution)
    assert (solution.params, solution.converged) == (2.5, True)
    assert isinstance(solution.history[-1], svrg.Progress)
    assert isinstance(stored["table_status"], svrg.TableStatus)
    assert (stored["table_status"], stored["variance"].total) == ((1, 0), 5)


def test_pickles_open_by_the_modules_of_version_0_2():
    """Each state is one update, by the gradient [[3, 5]], after `init` on [[1, 2]]."""
    stored = pickle.loads((STORED / "modules-0.2.pickle").read_bytes())
    assert [int(stored["order"](step)) for step in range(7)] == [1, 2, 0, 2, 1, 0, -1]
    assert type(stored["penalty"]) is type(svrg.prox.transform(svrg.prox.l1(1.0), 0.1).init(0.0))
    for name, kind, field, value in [
        ("alpha_svrg", svrg.AlphaSVRGState, "full_grad", [[3, 5]]),
        ("adaptive_svrg", svrg.AdaptiveSVRGState, "snapshot", [[1, 2]]),
        ("windowed_svrg", svrg.WindowedSVRGState, "mean", [[1.5, 2.5]]),
        ("alpha_saga", svrg.AlphaSAGAState, "mean", [[1.5, 2.5]]),
        ("adaptive_saga", svrg.AdaptiveSAGAState, "filled", [False, True]),
        ("mars", svrg.MARSState, "previous_grad", [[3, 5]]),
        ("exact_mars", svrg.ExactMARSState, "previous_params", [[1, 2]]),
    ]:
        assert type(stored[name]) is kind
        assert getattr(stored[name], field).tolist() == value


@pytest.mark.parametrize("module", ["_svrg.windowed", "_saga.alpha"])
def test_a_moved_class_is_found_before_the_library_is_imported(module):
    name = {"_svrg.windowed": "WindowedSVRGState", "_saga.alpha": "AlphaSAGAState"}[module]
    program = f"import pickle; print(pickle.loads(b'csvrg_optax.{module}\\n{name}\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == name


def test_released_pickle_of_mars_continues():
    """The previous gradient, or parameter, is [[1, 2]]."""
    approximate, exact = pickle.loads((STORED / "mars-v1.pickle").read_bytes())
    grad, options = {"w": np.float32([[3, 3]])}, {"gamma": 1.0, "b1": 0.5, "clip": None}
    updates, _ = svrg.mars(**options).update(grad, approximate)
    assert updates["w"].tolist() == [[5, 4]]
    updates, _ = svrg.exact_mars(**options).update(grad, exact, grad, snapshot_grad_fn=lambda p: p)
    assert updates["w"].tolist() == [[5, 4]]


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_a_state_restored_without_a_target_gets_the_remedy(method, library, tmp_path):
    _, state = blank(method)
    if library == "flax":
        restored = flax.serialization.msgpack_restore(flax.serialization.to_bytes(state))
    else:
        with ocp.PyTreeCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "state", jax.device_get(state))
            restored = checkpointer.restore(tmp_path / "state")
    with pytest.raises(ValueError, match=r"as a dict, at \['?0'?\].* without a target"):
        svrg.take_snapshot(restored, PARAMS, PARAMS)
    with pytest.raises(TypeError, match="without a target"):
        optax.chain(method.tx(), BASE).update(PARAMS, restored, PARAMS, snapshot_grads=PARAMS)
