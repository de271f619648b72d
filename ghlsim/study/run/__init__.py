"""Computing replicates: here, on workers, or again for a replay."""
