"""Tasks that are not image classification, and so are not for the command's trainer."""
