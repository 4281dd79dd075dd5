"""`compare`: which method is best on the user's own loss and data.

`contest.py` chooses what to train, from the `contenders`. `runs.py` trains it on the `examples`,
and `measuring.py` scores it. `comparison.py` is the result, with its `verdict` and its `figure`.
"""
