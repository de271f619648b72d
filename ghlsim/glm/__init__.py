"""Fitted models as arrays: the batched fitter, and the ways in from fits made elsewhere."""
