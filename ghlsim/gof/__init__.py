"""The goodness-of-fit tests: each over a batch of fits, and the public functions on one."""
