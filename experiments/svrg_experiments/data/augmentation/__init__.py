"""What is done to an image: the training recipe, and the transform for evaluation."""
