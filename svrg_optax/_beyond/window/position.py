"""Where a window is in its stream of calls, and how it finds its place again after a shift.

`replay` gives each window as `c b a a b c`. One batch comes twice in a row, at one place only,
which is called the turn. Both visits have the same key and parameters, and so the same gradient.

A window that does not meet the turn when it is due *waits*: it stays at that step, so at one key,
and records each gradient over the last, until two in a row are equal. It then trains that window
uncorrected, and is in step again.

A `replay` whose length divides the window's has a turn at the right place too, and others between.

- If it goes into the window an odd number of times, every turn is on time. So a window also looks
  for a repeat at the calls where such a replay would have one, which is called an early turn.
- If an even number, only the run's first turn is late. So a first window that has waited as long as
  such a replay would make it wait lets that turn pass, and sees whether the next comes too soon.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# A turn comes in every 2 * window calls. The wait allows for one that the trainer discards.
_TURNS_TO_WAIT = 2
# With this many strikes, windows are taken to be unable to match. A sound window clears them.
_HOPELESS = 8

# A state's fields are a stored format, which has none for `strikes`, `waited` or `fingerprints`.
# Those matter only after a call that corrected nothing, when `active` is false and `coefficients`
# is free. Each entry then holds a whole number, which is below 2**24 and so exact in float32:
#   strikes + _STRIKE_RANGE * that leaf's fingerprint, or
#   -(strikes + _STRIKE_RANGE * waited), while the window waits.
_STRIKE_RANGE = 2**5
_NOTE_RANGE = 2**24 // _STRIKE_RANGE
_TURNED_EARLY = 1  # It takes the place of the fingerprints, none of which is this small.


class Fault(enum.IntEnum):
    """Why windows can never match."""

    NONE = 0
    NO_TURN = 1
    OTHER_LENGTH = 2
    MOVING_PARAMETERS = 3


class Position(NamedTuple):
    """What the next call is for."""

    recording: jax.Array  # Whether the window still lacks rows.
    counter: jax.Array  # The real steps so far, and while recording, also the rows recorded.
    waited: jax.Array  # The calls since the turn was due.
    strikes: jax.Array  # Grows with each window in a row that fails as a hopeless one would.
    fingerprints: jax.Array  # Of each leaf of the parameters, at the window's first call.
    correcting: jax.Array  # Whether the last call corrected its gradient.

    def step(self, window: int) -> jax.Array:
        """The real step that the call takes or records for. Rows are recorded last to first."""
        mirrored = self.counter + (window - 1) - 2 * (self.counter % window)
        return jnp.where(self.recording, mirrored, self.counter)

    def is_first_call(self, window: int) -> jax.Array:
        return self.recording & (self.counter % window == 0)

    def expects_turn(self, window: int) -> jax.Array:
        return ~self.recording & (self.counter % window == 0)

    def may_turn_early(self, window: int) -> Any:
        """Whether as many rows are recorded as an odd fraction of the window has."""
        lengths = [window // times for times in range(3, window + 1, 2) if window % times == 0]
        if not lengths:  # As for any power of two.
            return False
        return self.recording & jnp.isin(self.counter % window, jnp.array(lengths))


class Evidence(NamedTuple):
    """What a call shows. Only a window's first call needs it, and those that look for a turn."""

    repeated: jax.Array  # Whether the gradient is the one that the last call recorded.
    may_be_rounding: jax.Array  # Whether a GPU's unordered sums could explain their difference.
    identical: jax.Array  # Whether they are equal, as another batch's is not by chance.
    alike: jax.Array  # Whether the record is so near the mean that any row would do for it.
    finite: jax.Array  # Whether it, and all that were recorded, are finite.
    moved: jax.Array  # Whether the parameters differ from those of the window's first call.
    fingerprints: jax.Array  # Of the parameters now.


class Decision(NamedTuple):
    """What a call does."""

    trains: jax.Array
    rejects: jax.Array  # Whether it finds that its window must pass uncorrected.
    fault: jax.Array
    next_position: Position


def decide(position: Position, evidence: Evidence, window: int) -> Decision:
    at_turn, on_time = position.expects_turn(window), position.waited == 0
    # A gradient that is not finite shows nothing, so the window is then assumed to be in step.
    missed = at_turn & evidence.finite & ~evidence.repeated
    met = at_turn & evidence.finite & evidence.repeated
    turned_early = (position.fingerprints == _TURNED_EARLY).any()
    turned_twice = met & on_time & turned_early & ~evidence.alike
    moved = met & on_time & ~turned_early & evidence.moved
    accepted = met & on_time & ~moved & ~turned_twice

    # The run's first window has no strikes, so while it waits, one marks a turn that it let pass.
    late_at_first = met & ~on_time & (position.counter == 0)
    divides = window % jnp.maximum(2 * position.waited, 1) == 0
    doubted = late_at_first & (position.strikes == 0) & divides
    too_soon = late_at_first & (position.strikes == 1) & (position.waited < 2 * window)

    patience = min(_TURNS_TO_WAIT * 2 * window, _NOTE_RANGE - 1)
    waits = missed & (position.waited < patience) & (position.strikes < _HOPELESS)
    waits |= doubted | too_soon  # One call more, so that a run that goes on stays out of step.
    trains = ~position.recording & ~waits

    # A replay of another length always puts the turn off by an even number of calls, and one
    # discarded call by an odd number. Parameters may move once, as when a run resumes.
    evenly_late = met & ~on_time & (position.waited % 2 == 0)
    fault, strikes = jnp.int32(Fault.NONE), jnp.zeros_like(position.strikes)
    for happened, its_fault, its_strikes in [
        (missed, Fault.NO_TURN, jnp.maximum(position.strikes + 1, _HOPELESS)),
        (evenly_late | turned_twice | doubted, Fault.OTHER_LENGTH, position.strikes + 1),
        (too_soon, Fault.OTHER_LENGTH, jnp.full_like(position.strikes, _HOPELESS)),
        (moved, Fault.MOVING_PARAMETERS, position.strikes + _HOPELESS // 2),
    ]:
        fault = jnp.where(happened, jnp.int32(its_fault), fault)
        strikes = jnp.where(happened, its_strikes, strikes)
    starts_training = at_turn & trains

    notes = jnp.where(position.is_first_call(window), evidence.fingerprints, position.fingerprints)
    notes = jnp.where(position.may_turn_early(window) & evidence.identical, _TURNED_EARLY, notes)
    is_last_row = position.counter % window == window - 1
    counter = jnp.where(waits, position.counter, position.counter + 1)
    next_position = Position(
        recording=jnp.where(position.recording, ~is_last_row, trains & is_last_row),
        counter=jnp.where(position.recording & is_last_row, counter - window, counter),
        waited=jnp.where(waits, position.waited + 1, 0),
        # If the run goes on, hopeless windows pass with no wait, until the strikes wrap around.
        strikes=jnp.where(starts_training | met, strikes % _STRIKE_RANGE, position.strikes),
        fingerprints=notes,
        correcting=jnp.where(at_turn, accepted, trains & position.correcting),
    )
    stops = starts_training & (strikes >= _HOPELESS) & ~(missed & evidence.may_be_rounding)
    return Decision(
        trains=trains,
        rejects=at_turn & on_time & ~accepted,
        fault=jnp.where(stops | too_soon, fault, 0),
        next_position=next_position,
    )


def from_state(state: Any) -> Position:
    """Reads a `WindowedSVRGState`, which may be stacked along leading axes."""
    active = jnp.asarray(state.active)
    notes = jnp.where(active[..., None], 0, state.coefficients).astype(jnp.int32)
    # Every entry has the same strikes and the same wait.
    shared = jnp.max(jnp.abs(notes), axis=-1, initial=0)
    return Position(
        recording=jnp.asarray(state.recording),
        counter=jnp.asarray(state.step),
        waited=jnp.where((notes < 0).any(axis=-1), shared // _STRIKE_RANGE, 0),
        strikes=shared % _STRIKE_RANGE,
        fingerprints=jnp.maximum(notes, 0) // _STRIKE_RANGE,
        correcting=active,
    )


def as_fields(position: Position, applied: jax.Array) -> dict[str, jax.Array]:
    """The fields of the state. `applied` has each leaf's coefficient, if the call corrected."""
    notes = jnp.where(
        position.waited > 0,
        -(position.strikes + _STRIKE_RANGE * position.waited),
        position.strikes + _STRIKE_RANGE * position.fingerprints,
    )
    return {
        "recording": position.recording,
        "step": position.counter,
        "coefficients": jnp.where(position.correcting, applied, notes.astype(applied.dtype)),
        "active": position.correcting,
    }


def fingerprints(sizes: jax.Array) -> jax.Array:
    """The last 3 bits of each size's exponent, and the first 15 of its fraction. Never 0."""
    bits = jax.lax.bitcast_convert_type(sizes.astype(jnp.float32), jnp.int32)
    return _NOTE_RANGE // 2 + (bits >> 8) % (_NOTE_RANGE // 2)


def differ(new: jax.Array, old: jax.Array) -> jax.Array:
    """Compares fingerprints. The last bit is left to rounding, and an old one of 0 is missing."""
    return (old == 0) | ((new - old + 1) % (_NOTE_RANGE // 2) > 2)
