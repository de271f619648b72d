"""Simulation studies: from a setting file to stored tables."""
