import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.candidates import gradients

from svrg_experiments.models import convolution, depthwise
from svrg_experiments.models.layers import PatchProjection
from tests.experiments.models.miniatures import miniature, normal, shapes


def assert_same_values_and_gradients(form, reference, x, kernel):
    def evaluate(function, x, kernel):
        y, pull_back = jax.vjp(function, x, kernel)
        return y, *pull_back(normal(*y.shape))

    both = jax.jit(lambda *inputs: (evaluate(form, *inputs), evaluate(reference, *inputs)))
    for actual, expected in zip(*both(x, kernel), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-4, strict=True)


@pytest.mark.parametrize(
    "form", [depthwise.whole_map, depthwise.row_by_row, depthwise.on_a_gpu, gradients.padded]
)
@pytest.mark.parametrize("size", [(1, 1), (3, 2), (8, 9)])
def test_depthwise_forms_agree(form, size):
    assert_same_values_and_gradients(form, depthwise.grouped, normal(2, *size, 3), normal(7, 7, 3))


@pytest.mark.parametrize(
    ("size", "kernel", "stride"),
    [((1, 1), 3, 1), ((2, 5), 3, 2), ((4, 3), 3, 1), ((4, 5), 1, 2), ((8, 3), 7, 2)],
)
def test_dense_forms_agree(size, kernel, stride):
    assert_same_values_and_gradients(
        partial(convolution.unfolded, stride=stride),
        partial(convolution.native, stride=stride),
        normal(2, *size, 3),
        normal(kernel, kernel, 3, 4),
    )


def test_patch_projection_is_a_strided_convolution_padded_at_the_far_edges():
    def projection(x, kernel):
        params = {"kernel": kernel, "bias": jnp.zeros(5)}
        return PatchProjection(5, 4, jnp.float32).apply({"params": params}, x)

    def reference(x, kernel):
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(
            x, kernel, (4, 4), [(0, 0), (0, 2)], dimension_numbers=layout
        )

    assert_same_values_and_gradients(projection, reference, normal(2, 8, 10, 3), normal(4, 4, 3, 5))


@pytest.mark.parametrize("name", ["convnext", "resnet"])
def test_only_accelerators_use_xlas_convolution(name):
    network = dataclasses.replace(miniature(name), image_shape=(32, 32, 3))  # A map of 8 x 8.
    forward = jax.jit(partial(network.apply, train=False))
    traced = forward.trace(*shapes(network), normal(2, *network.image_shape))
    used = {
        platform: "stablehlo.convolution" in traced.lower(lowering_platforms=(platform,)).as_text()
        for platform in ("cpu", "cuda", "tpu")
    }
    assert used == {"cpu": False, "cuda": True, "tpu": True}
