"""From a test's statistic to its p-value."""
