"""How examples become batches, in an order that depends only on the seed and the epoch."""
