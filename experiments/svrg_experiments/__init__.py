"""The `svrg-optax` command: models, data, training and studies."""
