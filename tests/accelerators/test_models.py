"""The forms in which the models reach an H100. None of this is timed."""

import functools
import re

import jax
import jax.numpy as jnp
import pytest
from benchmarks import compilers, workload

from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.network import Network
from svrg_experiments.models.vit import ViT

BATCH = 64


def gradient(module, side, **options):
    network = Network(module, (side, side, 3))
    params = jax.eval_shape(network.init, jax.random.key(0))[0]
    array = jax.ShapeDtypeStruct
    batch = array((BATCH, side, side, 3), "bfloat16"), array((BATCH,), "int32")
    args = compilers.placed((params, batch), compilers.mesh("h100"))
    return compilers.compiled(jax.grad(functools.partial(workload.loss, network)), *args, **options)


@pytest.mark.parametrize(("side", "convolutions"), [(56, 1), (28, 0)])
def test_an_h100_gets_no_weight_gradient_as_a_forward_convolution(side, convolutions):
    """The two blocks' maps have 14 and 7 pixels a side, or 7 and 4."""
    program = gradient(ConvNeXt(10, (1, 1), (48, 96), dtype=jnp.bfloat16), side)
    kinds = re.findall(r'custom_call_target="__cudnn\$conv(\w+)"', program.text)
    assert (kinds.count("BackwardFilter"), len(kinds)) == (convolutions, 3 * convolutions)


def test_an_h100_transposes_no_residual_stream_of_a_vit():
    options = {"xla_gpu_enable_triton_gemm": False}  # That cannot be compiled without the device.
    vit = ViT(10, width=192, depth=3, heads=3, dtype=jnp.bfloat16)
    program = gradient(vit, 224, compiler_options=options)
    transposed = re.findall(r"= (\w+)\[[\d,]*197[\d,]*\]\S* transpose\(", program.text)
    assert set(transposed) == {"bf16"}  # Attention's heads. The residual stream is float32.
