from functools import partial

import flax.linen as nn
import jax
import numpy as np
import pytest

from svrg_experiments.models import Network
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates
from tests.experiments.models.miniatures import MINIATURES, SHAPE, miniature, normal, shapes


class TwoBranches(nn.Module):
    """Adds branches of 1 and of 10, so that the sum shows which were kept."""

    @nn.compact
    def __call__(self, x, *, train):
        for value in (1, 10):
            x = add_branch(x, np.full(x.shape, value, np.float32), 0.75, train=train)
        return x


def test_rates_rise_linearly_from_zero():
    assert drop_rates(0.4, 5) == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])


def test_each_example_drops_each_branch_whole_and_by_the_key_alone():
    network = Network(TwoBranches(), (2, 2, 1), stochastic=True)
    zeros = np.zeros((4000, 2, 2, 1), np.float32)

    @jax.jit
    def added(images, seed):
        return network.apply({}, {}, images, train=True, key=jax.random.key(seed))[0] - images

    first = np.asarray(added(zeros, 0))
    assert (first == first[:, :1, :1]).all()
    values, counts = np.unique(first, return_counts=True)
    assert values.tolist() == [0, 4, 40, 44]
    np.testing.assert_allclose(counts / first.size, np.array([9, 3, 3, 1]) / 16, atol=0.025)
    np.testing.assert_array_equal(added(zeros + 1, 0), first)
    assert (added(zeros, 1) != first).any()
    np.testing.assert_array_equal(network.apply({}, {}, zeros, train=False)[0], 11)


@pytest.mark.parametrize("train", [True, False])
@pytest.mark.parametrize(("name", "branches"), list(zip(MINIATURES, [1, 2, 2, 2, 1], strict=True)))
def test_every_branch_gets_its_blocks_rate(name, branches, train):
    network = miniature(name, drop_path=0.3)
    seen = []

    def record(call, args, kwargs, context):
        if isinstance(context.module, nn.Dropout) and context.method_name == "__call__":
            seen.append((context.module.rate, kwargs["deterministic"]))
        return call(*args, **kwargs)

    state = shapes(network)
    apply = partial(network.apply, train=train, key=jax.random.key(0))
    with nn.intercept_methods(record):
        jax.eval_shape(apply, *state, normal(2, *SHAPE))
    assert seen == [(0, not train)] * branches + [(0.3, not train)] * branches
