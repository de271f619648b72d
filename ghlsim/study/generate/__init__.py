"""Drawing a scenario's data."""
