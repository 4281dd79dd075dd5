"""Every model by name."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models import authors, own
from svrg_experiments.models.cnn import CNN
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.mlp import MLP
from svrg_experiments.models.network import Network
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

_CIFAR10 = ((32, 32, 3), 10)
_IMAGENET = ((224, 224, 3), 1000)


@dataclasses.dataclass(frozen=True)
class Model:
    """An entry of `MODELS`.

    Attributes:
        make: Makes the module from `classes=`, `dtype=` and, if it has one, `drop_path=`.
        drop_path: The paper's stochastic depth rate. None for a model without residual branches.
        size_multiple: What an image's height and width must be multiples of.
        counted_at: The image shape and number of classes that `listing` counts parameters at.
        redraw: Turns the first weights into those of the authors' code, if they differ.
    """

    make: Callable[..., nn.Module]
    drop_path: float | None = None
    size_multiple: int = 1
    counted_at: tuple[tuple[int, int, int], int] = _IMAGENET
    redraw: authors.Redraw | None = None


MODELS: dict[str, Model] = {
    "logistic": Model(partial(MLP, layers=1), counted_at=_CIFAR10, redraw=authors.mlp),
    "mlp2": Model(partial(MLP, layers=2), counted_at=_CIFAR10, redraw=authors.mlp),
    "mlp4": Model(partial(MLP, layers=4), counted_at=_CIFAR10, redraw=authors.mlp),
    "convnext_femto": Model(
        partial(ConvNeXt, depths=(2, 2, 6, 2), widths=(48, 96, 192, 384)), drop_path=0.0
    ),
    "convnext_base": Model(
        partial(ConvNeXt, depths=(3, 3, 27, 3), widths=(128, 256, 512, 1024)), drop_path=0.5
    ),
    "vit_tiny": Model(
        partial(ViT, width=192, depth=12, heads=3),
        drop_path=0.0,
        size_multiple=16,
        redraw=authors.stem,
    ),
    "vit_base": Model(
        partial(ViT, width=768, depth=12, heads=12),
        drop_path=0.4,
        size_multiple=16,
        redraw=authors.stem,
    ),
    "swin_femto": Model(
        partial(Swin, width=40, depths=(2, 2, 6, 2), heads=(2, 4, 8, 16)),
        drop_path=0.0,
        redraw=authors.stem,
    ),
    "mixer_s32": Model(
        partial(Mixer, width=512, depth=8, patch=32),
        drop_path=0.0,
        size_multiple=32,
        redraw=authors.mixer,
    ),
    "resnet18": Model(
        partial(ResNet, depths=(2, 2, 2, 2), widths=(64, 128, 256, 512)), drop_path=0.0
    ),
    "cnn": Model(partial(CNN, widths=(16, 32, 64)), counted_at=_CIFAR10),
}


def build(
    name: str,
    image_shape: tuple[int, int, int],
    classes: int,
    *,
    dtype: DTypeLike = jnp.float32,
    drop_path: float | None = None,
    init: Literal["default", "authors"] = "default",
) -> Network:
    """Describes a model for one kind of data, allocating nothing.

    Args:
        name: A key of `MODELS`, or `package.module:factory`, which is imported.
        image_shape: Height, width and channels.
        classes: The number of logits.
        dtype: The type to compute in. Parameters and logits are float32 regardless.
        drop_path: The last block's stochastic depth rate, or None for the paper's.
        init: Whether the MLPs, Mixer and the stems of Swin and ViT start as in the authors' code.

    Raises:
        ValueError: If the name is unknown, or the model cannot take the other arguments.
    """
    if own.is_own(name):
        if drop_path:
            raise ValueError(f"{name} sets its own dropout: leave drop_path unset")
        return own.build(name, image_shape, classes, jnp.dtype(dtype))
    if name not in MODELS:
        raise ValueError(
            f"unknown model {name!r}: choose one of {', '.join(MODELS)}, or package.module:factory"
        )
    model = MODELS[name]
    if len(image_shape) != 3 or min(image_shape) < 1:
        raise ValueError(f"image_shape is {image_shape}: give a positive (height, width, channels)")
    height, width, channels = image_shape
    multiple = model.size_multiple
    if height % multiple or width % multiple:
        raise ValueError(
            f"{name} cannot take {height}x{width} images: resize them to a multiple of {multiple}, "
            f"such as {height + -height % multiple}x{width + -width % multiple}"
        )
    if classes < 1:
        raise ValueError(f"classes is {classes}: give a positive number")
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"dtype is {jnp.dtype(dtype)}: compute in float32 or bfloat16")
    if init not in ("default", "authors"):
        raise ValueError(f"init is {init!r}: choose 'default' or 'authors'")

    redraw = model.redraw if init == "authors" else None
    make = partial(model.make, classes=classes, dtype=jnp.dtype(dtype))
    if model.drop_path is None:
        if drop_path:
            raise ValueError(f"{name} has no residual branches to drop: leave drop_path unset")
        return Network(make(), (height, width, channels), redraw=redraw)
    rate = model.drop_path if drop_path is None else drop_path
    if not 0 <= rate < 1:
        raise ValueError(f"drop_path is {rate}: give a rate of at least 0 and below 1")
    return Network(make(drop_path=rate), (height, width, channels), rate > 0, redraw)


def listing() -> list[tuple[str, int, str]]:
    """Returns each model's name, its parameter count and the input that it was counted at."""
    rows = []
    for name, model in MODELS.items():
        shape, classes = model.counted_at
        described = f"{'x'.join(map(str, shape))} images, {classes:,} classes"
        rows.append((name, build(name, shape, classes).parameter_count, described))
    return rows
