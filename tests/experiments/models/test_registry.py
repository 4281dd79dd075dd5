import jax
import jax.numpy as jnp
import pytest

from svrg_experiments.models import MODELS, build, listing
from svrg_experiments.models.mlp import hidden_widths

CIFAR10 = "32x32x3 images, 10 classes"
IMAGENET = "224x224x3 images, 1,000 classes"


@pytest.mark.extra
def test_listing_has_the_published_counts_and_allocates_no_weights():
    before = sum(array.nbytes for array in jax.live_arrays())
    assert listing() == [
        ("logistic", 30_730, CIFAR10),
        ("mlp2", 539_535, CIFAR10),
        ("mlp4", 2_388_595, CIFAR10),
        ("convnext_femto", 5_217_784, IMAGENET),
        ("convnext_base", 88_591_464, IMAGENET),
        ("vit_tiny", 5_717_416, IMAGENET),
        ("vit_base", 86_567_656, IMAGENET),
        ("swin_femto", 5_126_988, IMAGENET),
        ("mixer_s32", 19_104_624, IMAGENET),
        ("resnet18", 11_689_512, IMAGENET),
        ("cnn", (27 + 1) * 16 + (144 + 1) * 32 + (288 + 1) * 64 + (1024 + 1) * 10, CIFAR10),
    ]
    assert sum(array.nbytes for array in jax.live_arrays()) - before < 30_730


@pytest.mark.parametrize(
    ("inputs", "classes", "layers", "widths"),
    [
        (3072, 10, 1, []),
        (3072, 10, 4, [733, 175, 41]),
        (64, 10, 2, [25]),
        (64, 10, 4, [40, 25, 15]),
        (12, 11, 4, [11, 11, 11]),
        (4, 100, 2, [20]),
    ],
)
def test_mlp_widths(inputs, classes, layers, widths):
    assert hidden_widths(inputs, classes, layers) == widths


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("mlp4", (8, 8, 1)),
        ("convnext_femto", (8, 8, 1)),
        ("swin_femto", (32, 10, 1)),
        ("vit_tiny", (32, 16, 3)),
        ("mixer_s32", (32, 32, 3)),
        ("resnet18", (8, 8, 1)),
        ("cnn", (5, 8, 1)),
    ],
)
def test_small_images(name, shape):
    network = build(name, shape, 7)

    def logits(key, images):
        return network.apply(*network.init(key), images, train=True)[0]

    result = jax.eval_shape(logits, jax.random.key(0), jax.ShapeDtypeStruct((2, *shape), "float32"))
    assert (result.shape, result.dtype) == ((2, 7), jnp.float32)


@pytest.mark.parametrize("name", MODELS)
def test_equal_arguments_give_equal_networks(name):
    network = build(name, (32, 32, 3), 10)
    assert len({network, build(name, [32, 32, 3], 10, dtype="float32")}) == 1
    assert network != build(name, (32, 32, 3), 11)
    assert network != build(name, (32, 32, 3), 10, dtype=jnp.bfloat16)


def test_stochastic_depth_defaults_to_the_papers():
    networks = {name: build(name, (32, 32, 3), 10) for name in MODELS}
    rates = {name: net.module.drop_path for name, net in networks.items() if net.stochastic}
    assert rates == {"convnext_base": 0.5, "vit_base": 0.4}
    assert not build("vit_base", (32, 32, 3), 10, drop_path=0).stochastic
    assert not build("mlp2", (32, 32, 3), 10, drop_path=0).stochastic
    assert build("vit_tiny", (32, 32, 3), 10, drop_path=0.1).stochastic


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "vit"}, "unknown model 'vit': choose one of logistic, "),
        ({"image_shape": (8, 40, 1)}, "cannot take 8x40 images: .* such as 16x48"),
        ({"name": "mixer_s32", "image_shape": (48, 48, 3)}, "multiple of 32"),
        ({"image_shape": (32, 32)}, "height, width, channels"),
        ({"image_shape": (0, 32, 3)}, "positive"),
        ({"classes": 0}, "classes is 0"),
        ({"dtype": jnp.int32}, "float32 or bfloat16"),
        ({"drop_path": 1.0}, "below 1"),
        ({"drop_path": -0.1}, "at least 0"),
        ({"name": "mlp2", "drop_path": 0.1}, "leave drop_path unset"),
    ],
)
def test_refusals_are_one_line_with_a_remedy(arguments, message):
    with pytest.raises(ValueError, match=message) as error:
        build(**{"name": "vit_tiny", "image_shape": (32, 32, 3), "classes": 10, **arguments})
    assert "\n" not in str(error.value)
