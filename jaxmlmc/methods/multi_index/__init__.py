"""Several axes of refinement, by sampling and by sparse quadrature."""
