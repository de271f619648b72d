"""Users' data files: reading them, and building a model from a formula."""
