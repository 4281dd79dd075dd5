"""α-SVRG for a trainer that cannot be edited: each snapshot covers the next few batches.

Read `replay.py` for the order of the batches, and then `transformation.py`. `position.py` tracks
where a window is, from the evidence that `replay_check.py` gathers. `skipping.py` and `stopping.py`
skip work and raise errors inside `jit`.
"""
