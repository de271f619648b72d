"""From replicates to rates, intervals, comparisons and size-adjusted power."""
