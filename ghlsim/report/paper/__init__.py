"""The comparison with the GHL paper's numbers and findings."""
