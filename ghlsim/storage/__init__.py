"""A run's folder: choosing it, its manifest, its chunks and its tables."""
