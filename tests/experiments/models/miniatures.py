"""Each architecture at a size that compiles quickly, and weights that need no compiling."""

from functools import partial

import jax
import numpy as np

from svrg_experiments.models import Network
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

SHAPE = (16, 16, 3)
MINIATURES = {
    "convnext": partial(ConvNeXt, depths=(1, 1), widths=(8, 16)),
    "vit": partial(ViT, width=8, depth=2, heads=2, patch=8),
    "swin": partial(Swin, width=8, depths=(2,), heads=(2,), window=3),
    "mixer": partial(Mixer, width=8, depth=2, patch=8),
    "resnet": partial(ResNet, depths=(2,), widths=(8,)),
}


def miniature(name, *, drop_path=0.0, **options):
    module = MINIATURES[name](classes=5, drop_path=drop_path, **options)
    return Network(module, SHAPE, stochastic=drop_path > 0)


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def shapes(network):
    return jax.eval_shape(network.init, jax.random.key(0))


def random_state(network):
    """Parameters and statistics under which every branch matters."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        centre = 1 if path[-1].key in ("scale", "layer_scale", "var") else 0
        return (centre + rng.uniform(-0.3, 0.3, leaf.shape)).astype(np.float32)

    return jax.tree.map_with_path(draw, shapes(network))
