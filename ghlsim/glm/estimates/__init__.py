"""The standard errors of fits."""
