"""What every part uses: checks, dtypes, mesh axes, conversion of inputs, and JAX's versions."""
