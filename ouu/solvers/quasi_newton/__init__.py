"""Sequential quadratic programming with a line search, for a smooth sample average."""
