"""Running a model: random numbers, compiled kernels, workers and summaries."""
