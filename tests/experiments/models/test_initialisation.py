import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from svrg_experiments.models import Network, build, decay_mask
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT
from tests.experiments.models.miniatures import MINIATURES, miniature, shapes

CONSTANTS = {"bias": 0, "scale": 1, "layer_scale": 1e-6, "mean": 0, "var": 1}


def recipe(shape):
    return 0.02


def he_or_lecun(shape):
    if len(shape) == 4:
        return (2 / (shape[0] * shape[1] * shape[3])) ** 0.5
    return shape[0] ** -0.5


@pytest.mark.parametrize(
    ("module", "deviation"),
    [
        (ConvNeXt(50, depths=(1, 0), widths=(64, 128)), recipe),
        (ViT(50, width=128, depth=1, heads=2), recipe),
        (Swin(50, width=64, depths=(1, 0), heads=(8, 8)), recipe),
        (Mixer(50, width=128, depth=1, patch=8), recipe),
        (ResNet(50, depths=(0, 1), widths=(32, 128)), he_or_lecun),
        (build("mlp2", (32, 32, 3), 50).module, he_or_lecun),
    ],
    ids=["convnext", "vit", "swin", "mixer", "resnet", "mlp"],
)
def test_initial_values(module, deviation):
    params, stats = jax.device_get(Network(module, (32, 32, 3)).init(jax.random.key(0)))
    assert type(params) is type(stats) is dict
    assert bool(stats) == isinstance(module, ResNet)
    drawn = []
    for path, leaf in (flatten_dict(params) | flatten_dict(stats)).items():
        assert leaf.dtype == np.float32
        if path[-1] in CONSTANTS:
            np.testing.assert_array_equal(leaf, np.float32(CONSTANTS[path[-1]]), err_msg=str(path))
            continue
        unit = leaf / deviation(leaf.shape)
        # Four standard errors each.
        assert abs(unit.mean()) < 4 / leaf.size**0.5, path
        assert abs(unit.std() - 1) < 4 / (2 * leaf.size) ** 0.5, path
        drawn.append(unit.ravel())
    # No two parameters, and no two parts of one, share their random numbers.
    values = np.concatenate(drawn)
    assert len(np.unique(values)) > 0.9 * len(values)
    assert len({round(float(unit[0]), 5) for unit in drawn}) == len(drawn)


def test_weights_depend_on_the_key_alone():
    network = Network(Mixer(3, width=4, depth=0, patch=2), (2, 2, 1))
    first, again, other = (network.init(jax.random.key(n))[0]["head"]["kernel"] for n in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()


@pytest.mark.parametrize("name", MINIATURES)
def test_only_kernels_and_swins_position_table_decay(name):
    params, _ = shapes(miniature(name))
    decayed = {
        path: path[-1] in ("kernel", "relative_position_bias") for path in flatten_dict(params)
    }
    assert flatten_dict(decay_mask(params)) == decayed
