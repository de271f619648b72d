"""The public tests."""
