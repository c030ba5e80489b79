"""Points that take the place of random ones."""
