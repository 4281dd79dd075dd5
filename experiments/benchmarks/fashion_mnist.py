"""Converts Fashion-MNIST's IDX files, as in Debian's dataset-fashion-mnist, to an .npz file."""

import gzip
from pathlib import Path

import numpy as np
import tyro


def convert(out: Path, folder: Path = Path("/usr/share/datasets/fashion-mnist")) -> None:
    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)

    np.savez(
        out,
        x_train=read("train-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28),
        y_train=read("train-labels-idx1-ubyte.gz", 8),
        x_test=read("t10k-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28),
        y_test=read("t10k-labels-idx1-ubyte.gz", 8),
    )


if __name__ == "__main__":
    tyro.cli(convert)
