"""Turns the tensors of a PyTorch model, named as timm names them, into a Flax model's."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.mlp import MLP
from svrg_experiments.models.network import Network, Tree
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

# Substitutions that turn timm's parameter names into ours, applied in order.
_COMMON = [
    (r"^(stages|layers)\.(\d+)\.", r"stage\2_"),
    (r"blocks\.(\d+)", r"block\1"),
    (r"^(patch_embed|stem)\.proj", "stem"),
    (r"^norm\.|^head\.norm\.", "head_norm."),
    (r"^head\.fc|^fc", "head"),
    (r"\.fc1", ".expand"),
    (r"\.fc2|\.proj\b", ".project"),
]
_ATTENTION = [("norm1", "attention_norm"), ("norm2", "mlp_norm"), (r"\.attn", ".attention")]
_BY_FAMILY: dict[type, list[Any]] = {
    MLP: [],
    ConvNeXt: [
        (r"^stem\.0", "stem"),
        (r"^stem\.1", "stem_norm"),
        (r"downsample\.0", "downsample_norm"),
        (r"downsample\.1", "downsample"),
        ("conv_dw", "depthwise"),
        ("gamma", "layer_scale"),
    ],
    ViT: [("cls_token", "class_embedding"), ("pos_embed", "position_embedding"), *_ATTENTION],
    Swin: [
        (r"patch_embed\.norm", "stem_norm"),
        (r"downsample\.norm", "downsample_norm"),
        (r"downsample\.reduction", "downsample"),
        (r"attn\.relative_position_bias_table", "relative_position_bias"),
        *_ATTENTION,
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
# These count steps, or follow from the architecture.
_NOT_WEIGHTS = ("num_batches_tracked", "relative_position_index", "attn_mask")


def from_timm(
    tensors: Mapping[str, np.ndarray], network: Network, *, head: Tree | None = None
) -> tuple[Tree, Tree]:
    """Returns the parameters and statistics, with `head` in the place of timm's if it is given.

    Raises:
        ValueError: Naming a tensor that is left over, has another shape, or is missing.
    """
    if type(network.module) not in _BY_FAMILY:
        raise ValueError("timm has no such architecture")
    params, stats = jax.eval_shape(network.init, jax.random.key(0))
    wanted = flatten_dict({"params": params, "stats": stats})
    found = flatten_dict({"params": {"head": head or {}}})
    for name, tensor in tensors.items():
        path, value = _converted(name, np.asarray(tensor, np.float32), network.module)
        if name.endswith(_NOT_WEIGHTS) or (head and path[1] == "head" and len(path) == 3):
            continue
        if path not in wanted:
            raise ValueError(f"the model has no place for its tensor {name}")
        if value.shape == (1, 1, *wanted[path].shape):  # A small ConvNeXt's MLP is a convolution.
            value = value[0, 0]
        if value.shape != wanted[path].shape:
            raise ValueError(
                f"its tensor {name}, of shape {tensor.shape}, does not fit the model's "
                f"{'/'.join(path[1:])}, of shape {wanted[path].shape}"
            )
        if not np.isfinite(value).all():
            raise ValueError(f"its tensor {name} is not finite")
        found[path] = value
    if missing := [path for path in wanted if path not in found]:
        raise ValueError(f"it has no tensor for the model's {'/'.join(missing[0][1:])}")
    tree = unflatten_dict(found)
    return tree["params"], tree.get("stats", {})


def _converted(name: str, value: np.ndarray, module: Any) -> tuple[tuple[str, ...], np.ndarray]:
    for pattern, replacement in _COMMON + _BY_FAMILY[type(module)]:
        name = re.sub(pattern, replacement, name)
    *path, leaf = name.split(".")
    if leaf == "weight" and value.ndim < 2:
        leaf = "scale"
    elif leaf == "weight":
        leaf, value = "kernel", value.transpose(*range(2, value.ndim), 1, 0)
        if name.endswith("depthwise.weight") and value.shape[2:3] == (1,):
            value = value[:, :, 0]
    if isinstance(module, Swin) and "downsample" in name and value.size % 4 == 0:
        # timm's Swin merges a 2x2 patch column by column, and ours row by row.
        value = value.reshape(2, 2, -1).swapaxes(0, 1).reshape(value.shape)
    if leaf.startswith("running_"):
        return ("stats", *path, leaf.removeprefix("running_")), value
    return ("params", *path, leaf), value
