"""Every test sees eight CPU devices, whatever hardware the machine has."""

import jax

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 8)
