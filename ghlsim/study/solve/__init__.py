"""Finding the n, or the misfit, at which a test has a given power."""
