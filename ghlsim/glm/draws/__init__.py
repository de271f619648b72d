"""The fits for which the bootstrap must draw from something else than the fitted model."""
