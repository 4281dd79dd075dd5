"""Labels that are in a file beside the images.

`images.py` finds the image that a name means, `tables.py` reads a file into columns, `columns.py`
says which column is which, and `joining.py` gives each image its label and split. `choice.py`
decides between such files and class folders.
"""
