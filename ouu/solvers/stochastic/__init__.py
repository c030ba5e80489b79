"""Stochastic gradients: an optax optimizer, with a new batch of samples for each step."""
