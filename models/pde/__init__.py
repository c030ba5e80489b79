"""Partial differential equations with random data. `jaxmlmc_models` exports the public names."""
