"""Zero-inflated, hurdle and truncated counts, by way of each row's probabilities."""
