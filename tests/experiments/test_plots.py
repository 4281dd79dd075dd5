"""What a plot shows is read from its pixels."""

import numpy as np
import pytest
from PIL import Image

from svrg_experiments import plots


@pytest.mark.parametrize("columns", [1, 2])
def test_a_legend_of_long_labels_stays_inside_the_picture(tmp_path, columns):
    curves = {f"adaptive SVRG + AdamW, window {n}": plots.Curve([1, 2], [n, 1]) for n in range(4)}
    panels = columns * [plots.Panel("", "epoch", "loss", curves)]
    plots.draw(tmp_path / "loss.png", "title", panels, columns)
    with Image.open(tmp_path / "loss.png") as picture:
        left_and_right_edges = np.asarray(picture.convert("L"))[:, [0, 1, -2, -1]]
    assert (left_and_right_edges == 255).all()
