"""Methods: what to sample next."""
