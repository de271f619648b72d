"""What statistics are made of: projections, groups, ranks and sums."""
