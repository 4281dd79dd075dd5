"""Labels that are in files beside the images.

`files.py` finds those files and joins their rows. `tables.py` reads one, `images.py` finds the
image that a cell names, and `columns.py` says which column is which.
"""
