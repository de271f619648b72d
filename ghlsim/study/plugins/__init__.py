"""Users' own tests and generators."""
