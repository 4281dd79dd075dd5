"""The same random weights give the same logits here and in timm. Nothing is downloaded."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from svrg_experiments.models import Network, build
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

torch = pytest.importorskip("torch")
timm = pytest.importorskip("timm")

CLASSES = 7

# Substitutions that turn timm's parameter names into ours, applied in order.
COMMON_NAMES = [
    (r"^(stages|layers)\.(\d+)\.", r"stage\2_"),
    (r"blocks\.(\d+)", r"block\1"),
    (r"^(patch_embed|stem)\.proj", "stem"),
    (r"^norm\.|^head\.norm\.", "head_norm."),
    (r"^head\.fc|^fc", "head"),
    (r"\.fc1", ".expand"),
    (r"\.fc2|\.proj\b", ".project"),
]
ATTENTION_NAMES = [("norm1", "attention_norm"), ("norm2", "mlp_norm"), (r"\.attn", ".attention")]
NAMES = {
    ConvNeXt: [
        (r"^stem\.0", "stem"),
        (r"^stem\.1", "stem_norm"),
        (r"downsample\.0", "downsample_norm"),
        (r"downsample\.1", "downsample"),
        ("conv_dw", "depthwise"),
        ("gamma", "layer_scale"),
    ],
    ViT: [("cls_token", "class_embedding"), ("pos_embed", "position_embedding"), *ATTENTION_NAMES],
    Swin: [
        (r"patch_embed\.norm", "stem_norm"),
        (r"downsample\.norm", "downsample_norm"),
        (r"downsample\.reduction", "downsample"),
        (r"attn\.relative_position_bias_table", "relative_position_bias"),
        *ATTENTION_NAMES,
    ],
    Mixer: [
        ("mlp_tokens", "token_mlp"),
        ("mlp_channels", "channel_mlp"),
        ("norm1", "token_mlp_norm"),
        ("norm2", "channel_mlp_norm"),
    ],
    ResNet: [
        (r"^layer(\d)\.(\d)", lambda match: f"stage{int(match[1]) - 1}_block{match[2]}"),
        (r"^conv1", "stem.conv"),
        (r"^bn1", "stem.norm"),
        ("conv1", "first.conv"),
        ("bn1", "first.norm"),
        ("conv2", "second.conv"),
        ("bn2", "second.norm"),
        (r"downsample\.0", "shortcut.conv"),
        (r"downsample\.1", "shortcut.norm"),
    ],
}


def randomise(model):
    """Moves every value off its initial one, at a scale that keeps each layer's effect visible."""
    rng = np.random.default_rng(0)
    for name, tensor in model.state_dict().items():
        if not tensor.is_floating_point():
            continue
        if tensor.ndim == 1 and name.endswith(("weight", "gamma", "running_var")):
            value = rng.uniform(0.5, 1.5, tensor.shape)
        elif name.endswith("weight"):
            value = rng.normal(0, tensor[0].numel() ** -0.5, tensor.shape)
        else:
            value = rng.normal(0, 0.3, tensor.shape)
        tensor.copy_(torch.from_numpy(value))


def convert(model, network):
    """Returns timm's values as our parameters and statistics, with none missing or left over."""
    params, stats = {}, {}
    for name, tensor in model.state_dict().items():
        for pattern, replacement in COMMON_NAMES + NAMES[type(network.module)]:
            name = re.sub(pattern, replacement, name)
        *path, leaf = name.split(".")
        value = tensor.numpy().copy()
        if leaf == "weight" and value.ndim == 1:
            leaf = "scale"
        elif leaf == "weight":
            leaf, value = "kernel", value.transpose(*range(2, value.ndim), 1, 0)
            if path[-1] == "depthwise":
                value = value[:, :, 0]
        if isinstance(network.module, Swin) and "downsample" in name:
            value = transpose_merged_patch(value)
        if leaf.startswith("running_"):
            stats[*path, leaf.removeprefix("running_")] = value
        elif leaf != "num_batches_tracked":
            params[*path, leaf] = value
    for ours, theirs in zip(
        jax.eval_shape(network.init, jax.random.key(0)), (params, stats), strict=True
    ):
        assert jax.tree.map(np.shape, flatten_dict(ours)) == jax.tree.map(np.shape, theirs)
    return unflatten_dict(params), unflatten_dict(stats)


def transpose_merged_patch(value):
    """timm's Swin merges a 2x2 patch column by column, and ours row by row."""
    return value.reshape(2, 2, -1).swapaxes(0, 1).reshape(value.shape)


def assert_same_logits(network, model, *, train=False):
    randomise(model)
    state = convert(model, network)
    images = np.random.default_rng(1).standard_normal((4, *network.image_shape), np.float32)
    with torch.no_grad():
        expected = model.train(train)(torch.from_numpy(images.transpose(0, 3, 1, 2).copy())).numpy()
    logits, _ = jax.jit(partial(network.apply, train=train))(*state, images)
    assert expected.std(axis=0).min() > 1e-3, "the logits must depend on the image"
    np.testing.assert_allclose(logits, expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("shape", [(32, 32, 3), (64, 96, 1)])
def test_convnext(shape):
    depths, widths = (1, 1, 2, 1), (8, 16, 24, 32)
    model = timm.models.ConvNeXt(shape[2], CLASSES, depths=depths, dims=widths)
    assert_same_logits(Network(ConvNeXt(CLASSES, depths, widths), shape), model)


def test_vit():
    model = timm.models.VisionTransformer(
        (32, 48), num_classes=CLASSES, embed_dim=24, depth=2, num_heads=3
    )
    assert_same_logits(Network(ViT(CLASSES, width=24, depth=2, heads=3), (32, 48, 3)), model)


@pytest.mark.parametrize(
    "size",
    [(112, 112), (32, 32), (16, 16), (16, 72)],
    ids=["whole windows", "padded windows", "one window", "shifted along one axis"],
)
def test_swin(size):
    depths, heads = (2, 2, 2), (2, 2, 4)
    model = timm.models.SwinTransformer(
        size, num_classes=CLASSES, embed_dim=8, depths=depths, num_heads=heads
    )
    assert_same_logits(Network(Swin(CLASSES, 8, depths, heads), (*size, 3)), model)


def test_mixer():
    model = timm.models.MlpMixer(CLASSES, (64, 96), patch_size=32, num_blocks=2, embed_dim=16)
    assert_same_logits(Network(Mixer(CLASSES, width=16, depth=2, patch=32), (64, 96, 3)), model)


@pytest.mark.parametrize(("shape", "train"), [((32, 32, 3), False), ((72, 65, 1), True)])
def test_resnet18(shape, train):
    model = timm.create_model("resnet18", num_classes=CLASSES, in_chans=shape[2])
    assert_same_logits(build("resnet18", shape, CLASSES), model, train=train)
