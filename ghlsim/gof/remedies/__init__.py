"""The search for a better model: what can be changed, how it is scored, and how it is told."""
