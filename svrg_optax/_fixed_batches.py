"""The order of data that SAGA needs."""

import numpy as np

from svrg_optax import _checks


def fixed_batches(
    num_examples: int, batch_size: int, *, epoch: int, seed: int = 0
) -> list[tuple[int, np.ndarray]]:
    """Returns an epoch's `(batch_index, rows)`: the same batches as always, in a new order.

    `seed` alone decides which examples share a batch. There are `ceil(num_examples / batch_size)`
    batches, and the one with the highest index may be short.

    Examples:
        >>> import svrg_optax as svrg
        >>> first, second = (dict(svrg.fixed_batches(10, 4, epoch=e)) for e in (0, 1))
        >>> [len(first[i]) for i in range(3)], all((first[i] == second[i]).all() for i in first)
        ([4, 4, 2], True)
    """
    _checks.positive_integer("num_examples", num_examples)
    _checks.positive_integer("batch_size", batch_size)
    for name, value in (("epoch", epoch), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise ValueError(f"`{name}` must be a whole number, 0 or more, got {value!r}.")
    generator = lambda *key: np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    count, size = int(num_examples), int(batch_size)
    batches = np.split(generator(0).permutation(count), range(size, count, size))
    return [(int(index), batches[index]) for index in generator(1, epoch).permutation(len(batches))]
