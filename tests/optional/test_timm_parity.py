"""The same random weights give the same logits here and in timm. Nothing is downloaded."""

from functools import partial

import jax
import numpy as np
import pytest

from svrg_experiments.models import Network, build, from_timm
from svrg_experiments.models.convnext import ConvNeXt
from svrg_experiments.models.mixer import Mixer
from svrg_experiments.models.swin import Swin
from svrg_experiments.models.vit import ViT

torch = pytest.importorskip("torch")
timm = pytest.importorskip("timm")

CLASSES = 7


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


def assert_same_logits(network, model, *, train=False):
    randomise(model)
    state = from_timm({k: v.numpy() for k, v in model.state_dict().items()}, network)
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


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("convnext_femto",) * 2, ("vit_tiny", "vit_tiny_patch16_224"), ("mixer_s32", "mixer_s32_224")],
)
def test_timm_s_models_of_these_names(ours, theirs):
    model = timm.create_model(theirs, num_classes=CLASSES)
    assert_same_logits(build(ours, (224, 224, 3), CLASSES), model)
