"""Compares a pretrained model's logits with timm's own, on photographs that come with packages."""

from pathlib import Path

import jax
import numpy as np
import timm
import torch
import tyro
from matplotlib import cbook
from PIL import Image
from sklearn.datasets import load_sample_images

from svrg_experiments import models
from svrg_experiments.data.augmentation import transforms
from svrg_experiments.runs import pretrained, timm_config
from svrg_experiments.settings import Settings


def main(weights: Path, /, model: str = "resnet18", timm_name: str = "resnet18.a1_in1k") -> None:
    """WEIGHTS is the safetensors file of TIMM_NAME. Each side normalises the same crops itself."""
    portrait = Image.open(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    photographs = [portrait, *map(Image.fromarray, load_sample_images().images)]
    network = models.build(model, (224, 224, 3), 1000)
    pixels = np.stack([transforms.centre_crop(x, network.image_shape) for x in photographs])

    state = pretrained.load(weights, network, network.init(jax.random.key(0))[0], new_head=False)
    steps = timm_config.preprocessing(weights, Settings(model=model))
    images = transforms.normalise(
        pixels, transforms.Normalisation(steps["mean"], steps["deviation"])
    )
    ours = np.asarray(network.apply(*state, jax.numpy.asarray(images), train=False)[0])

    rival = timm.create_model(timm_name, checkpoint_path=weights).eval()
    config = timm.data.resolve_data_config(model=rival) | {"crop_pct": 1.0}
    batch = torch.stack([timm.data.create_transform(**config)(Image.fromarray(x)) for x in pixels])
    theirs = rival(batch).detach().numpy()
    print(f"The top classes are {ours.argmax(axis=1)} here, and {theirs.argmax(axis=1)} in timm.")
    print(
        f"Logits of up to {abs(theirs).max():.1f} differ by at most {abs(ours - theirs).max():.1e}."
    )


if __name__ == "__main__":
    tyro.cli(main)
