"""Two real processes. This file is also the program that each of them runs."""

import sys

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close
from tests.processes import run_together


def test_two_processes_get_the_single_process_gradient():
    outputs = run_together(lambda address, index: ["-m", __name__, address, index])
    assert all("checked" in output for output in outputs)


def check_in_one_process(index):
    params, batches = oracles.problem((8, 8, 5, 1))
    expected = oracles.gradient(params, *batches)
    auto, explicit = (jax.make_mesh((4,), ("data",), (t,)) for t in list(AxisType)[:2])
    put = lambda tree, mesh, *spec: jax.device_put(tree, NamedSharding(mesh, P(*spec)))
    forms = [
        (svrg.full_grad(oracles.loss, mesh=auto), params),
        (svrg.full_grad(oracles.loss, mesh=explicit), put(params, explicit)),
        (svrg.pmap_full_grad(oracles.loss), params),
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

    base, whole = optax.sgd(0.05), put(batches[:2], auto, "data")
    tx = optax.chain(svrg.alpha_svrg(0.6), base)
    trained, _ = oracles.run(tx, put(params, auto), whole, full_grad=f)
    assert_close(trained, oracles.expected_run(oracles.Fixed(0.6), base, params, batches[:2]))


if __name__ == "__main__":
    address, index = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    check_in_one_process(index)
    print("checked")
