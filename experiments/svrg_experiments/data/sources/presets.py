"""The paper's ten data sets: where TFDS has them, and how large they are."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Preset:
    """A TFDS data set and its splits. `side` is None where the images differ in size."""

    tfds_name: str
    classes: int
    train_examples: int
    val_examples: int
    side: int | None = None
    train: str = "train"
    val: str | None = "test"

    @property
    def holdout(self) -> float:
        """The share of `train` that is held out when there is no `val`."""
        return self.val_examples / (self.train_examples + self.val_examples)


PRESETS = {
    "cifar10": Preset("cifar10", 10, 50_000, 10_000, side=32),
    "cifar100": Preset("cifar100", 100, 50_000, 10_000, side=32),
    "pets": Preset("oxford_iiit_pet", 37, 3_680, 3_669),
    "flowers": Preset("oxford_flowers102", 102, 2_040, 6_149, train="train+validation"),
    "stl10": Preset("stl10", 10, 5_000, 8_000, side=96),
    "food101": Preset("food101", 101, 75_750, 25_250, val="validation"),
    "dtd": Preset("dtd", 47, 3_760, 1_880, train="train+validation"),
    "svhn": Preset("svhn_cropped", 10, 73_257, 26_032, side=32),
    "eurosat": Preset("eurosat/rgb", 10, 18_900, 8_100, side=64, val=None),
    "imagenet": Preset("imagenet2012", 1000, 1_281_167, 50_000, val="validation"),
}
