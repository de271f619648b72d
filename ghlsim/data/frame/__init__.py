"""From a sheet and a formula to a fitted model."""
