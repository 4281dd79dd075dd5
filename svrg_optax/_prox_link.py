"""The state by which a penalty can be recognised in a chain."""

import optax


class PenaltyState(optax.ScaleByScheduleState):
    """State of `prox.transform` with a penalty. Its field, `count`, is a stored format.

    A constraint has the plain `ScaleByScheduleState`, since projecting too often does no harm.
    """

    __slots__ = ()
