"""Processes that make batches beside the training process, and the memory that they share."""
