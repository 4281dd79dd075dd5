"""`train_epoch`. Read `algorithm.py` first. `entry.py` checks a call and hands it to that."""
