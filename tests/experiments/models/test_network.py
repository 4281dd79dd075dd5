from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_experiments.models import Network, build
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.layers import gelu
from svrg_experiments.models.resnet import ResNet
from tests.experiments.models.miniatures import (
    MINIATURES,
    SHAPE,
    miniature,
    normal,
    random_state,
    shapes,
)

IMAGES = normal(8, *SHAPE)
ROWS = PartitionSpec("data")


def forward(network, *, train=False):
    return jax.jit(partial(network.apply, train=train))


def test_mlp_is_dense_layers_with_relu():
    network = build("mlp2", SHAPE, 5)
    params, stats = random_state(network)
    first, head = params["hidden0"], params["head"]
    hidden = np.maximum(IMAGES.reshape(8, -1) @ first["kernel"] + first["bias"], 0)
    logits, new_stats = forward(network, train=True)(params, stats, IMAGES)
    np.testing.assert_allclose(logits, hidden @ head["kernel"] + head["bias"], atol=1e-4)
    assert new_stats == {}


def test_gelu_is_exact():
    x = np.linspace(-8, 8, 101, dtype=np.float32)
    expected = jax.jit(partial(jax.nn.gelu, approximate=False))(x)
    np.testing.assert_allclose(jax.jit(gelu)(x), expected, atol=2e-6)


@pytest.mark.parametrize("name", MINIATURES)
def test_bfloat16_on_a_sharded_batch_is_close_to_float32_and_needs_no_communication(name):
    exact, rounded = miniature(name), miniature(name, dtype=jnp.bfloat16)
    state = random_state(exact)
    assert shapes(rounded) == shapes(exact)
    images = jax.device_put(IMAGES, NamedSharding(Mesh(jax.devices()[:2], "data"), ROWS))
    with jax.numpy_rank_promotion("raise"):
        compiled = forward(rounded).lower(*state, images).compile()
    logits, expected = compiled(*state, images)[0], forward(exact)(*state, IMAGES)[0]
    assert logits.dtype == jnp.float32
    assert 1e-4 < np.abs(np.asarray(logits) - expected).max() / np.abs(expected).max() < 0.05
    for collective in ("all-gather", "all-reduce", "all-to-all", "collective-permute"):
        assert collective not in compiled.as_text()


@pytest.mark.parametrize("architecture", [ConvNeXt, ResNet])
def test_gradient_through_the_choice_of_platform_inside_shard_map(architecture):
    network = Network(architecture(5, depths=(1,), widths=(4,)), SHAPE)
    params, stats = random_state(network)
    gradient = jax.grad(lambda params, x: network.apply(params, stats, x, train=False)[0].sum())
    whole = PartitionSpec()
    mesh = Mesh(jax.devices()[:2], "data")
    sharded = jax.shard_map(gradient, mesh=mesh, in_specs=(whole, ROWS), out_specs=whole)
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4),
        jax.jit(sharded)(params, IMAGES),
        jax.jit(gradient)(params, IMAGES),
    )


def test_batch_norm_uses_and_tracks_the_batch_only_in_training():
    network = Network(ResNet(5, depths=(0,), widths=(4,)), SHAPE)
    params, stats = random_state(network)
    shifted = jax.tree.map(lambda leaf: leaf + 1, stats)
    train, evaluate = forward(network, train=True), forward(network)

    logits, kept = evaluate(params, stats, IMAGES)
    jax.tree.map(np.testing.assert_array_equal, kept, stats)
    assert not np.allclose(logits, evaluate(params, shifted, IMAGES)[0])

    logits, moved = train(params, stats, IMAGES)
    np.testing.assert_array_equal(logits, train(params, shifted, IMAGES)[0])
    layout = ("NHWC", "HWIO", "NHWC")
    features = np.asarray(
        jax.lax.conv_general_dilated(
            IMAGES, params["stem"]["conv"]["kernel"], (2, 2), [(3, 3)] * 2, dimension_numbers=layout
        )
    )
    for name, batch in [("mean", features.mean((0, 1, 2))), ("var", features.var((0, 1, 2)))]:
        expected = 0.9 * stats["stem"]["norm"][name] + 0.1 * batch
        np.testing.assert_allclose(moved["stem"]["norm"][name], expected, atol=1e-5)


def test_apply_refuses_images_of_another_shape():
    with pytest.raises(ValueError, match="pass a batch of"):
        miniature("vit").apply({}, {}, IMAGES[0], train=False)


def test_stochastic_training_needs_a_key():
    with pytest.raises(ValueError, match="pass key="):
        miniature("vit", drop_path=0.1).apply({}, {}, IMAGES, train=True)
