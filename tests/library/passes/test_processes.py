"""Two real processes. This file is also the program that each of them runs."""

import sys

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close
from tests.processes import run_together


@pytest.mark.extra
def test_two_processes_get_the_single_process_gradient():
    outputs = run_together(lambda address, index: ["-m", __name__, address, index])
    assert all("checked" in output for output in outputs)


def put(tree, mesh, *spec):
    return jax.device_put(tree, NamedSharding(mesh, P(*spec)))


def check_in_one_process(index):
    params, batches = oracles.problem((8, 8, 5, 1))
    expected = oracles.gradient(params, *batches)
    auto, explicit = (jax.make_mesh((4,), ("data",), (t,)) for t in list(AxisType)[:2])
    forms = [
        (svrg.full_grad(oracles.loss, mesh=auto), params),
        (svrg.full_grad(oracles.loss, mesh=explicit), put(params, explicit)),
        (svrg.pmap_full_grad(oracles.loss), params),
        (svrg.pmap_full_grad(oracles.loss, separable=True), params),
        (svrg.full_grad(oracles.loss, mesh=auto, separable=True), params),
    ]
    for f, placed in forms:
        for cut in (2, 3, 0):  # As many batches each, three to one, and none to all.
            assert_close(f(placed, iter([batches[:cut], batches[cut:]][index])), expected)
        with pytest.raises(ValueError, match="held no examples"):
            f(placed, [])
        with pytest.raises([RuntimeError, ValueError][index], match=["another", "leading"][index]):
            f(placed, [batches, [{"x": np.ones(2), "y": np.ones(3)}]][index])

    f, sharded = forms[0][0], put(params, auto, "data")
    result = f(sharded, batches[index::2])
    assert result["w"].sharding == sharded["w"].sharding
    assert_close(put(result, auto), expected)

    with jax.set_mesh(explicit):
        assert_close(forms[1][0](forms[1][1], batches[index::2]), expected)

    check_without_a_mesh(index, params, batches, auto)
    check_interleaved_hosts(index, params, batches, expected)
    check_spread_cache(auto)
    check_spread_cache(explicit)

    base, whole = optax.sgd(0.05), put(batches[:2], auto, "data")
    tx = optax.chain(svrg.alpha_svrg(0.6), base)
    trained, _ = oracles.run(tx, put(params, auto), whole, full_grad=f)
    assert_close(trained, oracles.expected_run(oracles.Fixed(0.6), base, params, batches[:2]))


def check_without_a_mesh(index, params, batches, mesh):
    """Local batches need a mesh, which says whether they are a share of the job's data."""
    own = Mesh(jax.local_devices(), ("data",))
    first = lambda result: result[0] if isinstance(result, tuple) else result
    mine, both = oracles.gradient(params, batches[index]), oracles.gradient(params, *batches[:2])
    stack = oracles.stacked([batches[index]])
    for form in (svrg.full_grad, svrg.cached_full_grad):
        for stacked, data in [(False, [batches[index]]), (True, stack)]:
            with pytest.raises(ValueError, match=r"2 processes.* the job's `mesh`.* a local one"):
                form(oracles.loss, stacked=stacked)(params, data)
            assert_close(first(form(oracles.loss, stacked=stacked, mesh=own)(params, data)), mine)
        whole = put(batches[:2], mesh, "data")
        assert_close(first(form(oracles.loss)(put(params, mesh), whole)), both)
    assert_close(svrg.full_grad(oracles.loss, stacked=True, mesh=mesh)(params, stack), both)
    assert_close(svrg.pmap_full_grad(oracles.loss, stacked=True)(params, stack), both)


def check_spread_cache(mesh):
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape).astype("f4")
    params = {"w": draw(32, 32) / 10, "b": draw(32)}
    batches = [{"x": draw(8, 32), "y": draw(8, 32)} for _ in range(2)]
    fill = svrg.cached_full_grad(oracles.loss, mesh=mesh)
    full, cache = fill(put(params, mesh), put(batches, mesh, "data"))
    assert_close(full, oracles.gradient(params, *batches))
    assert cache[1]["w"].addressable_data(0).shape == (32, 8)
    assert_close(put(cache[1], mesh), oracles.gradient(params, batches[1]))
    with pytest.raises(ValueError, match="Batch 0 is local to this process"):
        fill(put(params, mesh), batches)


def check_interleaved_hosts(index, params, batches, expected):
    """As on a pod, neighbours in the mesh belong to different processes."""
    order = np.array(jax.devices())[[0, 2, 1, 3]]
    assert [device.process_index for device in order] == [0, 1, 0, 1]
    line, square = Mesh(order, ("data",)), Mesh(order[[[0, 1], [3, 2]]], ("data", "model"))
    for mesh in (line, square, Mesh(order, ("data",), (AxisType.Explicit,))):
        for options in ({}, {"separable": True}, {"weight_fn": lambda batch: len(batch["x"]) / 3}):
            f = svrg.full_grad(oracles.loss, mesh=mesh, **options)
            placed = put(params, mesh)
            with jax.transfer_guard("disallow"):
                result = f(placed, [batches[:1], batches[1:]][index])
            assert result["w"].sharding == placed["w"].sharding
            assert_close(result, expected)
        whole = put(batches[:2], mesh, "data")
        assert_close(f(placed, whole), oracles.gradient(params, *batches[:2]))
    sharded = put(params, line, "data")
    result = svrg.full_grad(oracles.loss, mesh=line)(sharded, batches[index::2])
    assert_close(put(result, line), expected)


if __name__ == "__main__":
    address, index = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    check_in_one_process(index)
    print("checked")
