"""Loads the weights of a PyTorch model, named as timm names them, into the Flax model."""

import re
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from svrg_experiments.models import Network
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.mlp import MLP
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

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
NAMES: dict[type, list[Any]] = {
    MLP: [],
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


def convert(model: Any, network: Network) -> tuple[Any, Any]:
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


def transpose_merged_patch(value: np.ndarray) -> np.ndarray:
    """timm's Swin merges a 2x2 patch column by column, and ours row by row."""
    return value.reshape(2, 2, -1).swapaxes(0, 1).reshape(value.shape)
