"""The 1,797 handwritten digits of 8 x 8 pixels that come with scikit-learn."""

from svrg_experiments.data.sources import splits
from svrg_experiments.data.sources.arrays import ArrayExamples
from svrg_experiments.data.sources.source import Request, Source


def open_digits(request: Request) -> Source:
    from sklearn.datasets import load_digits

    splits.choose([splits.UNNAMED], request, [], bool)  # Refuses any other split.
    digits = load_digits()
    examples = ArrayExamples(digits.images[..., None], digits.target, (0, 16), request.data)
    return Source(examples, None, tuple(map(str, digits.target_names)), channels=1)
