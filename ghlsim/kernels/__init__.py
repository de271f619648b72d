"""Compiled inner loops. They take C-contiguous arrays and know nothing of models or tests."""
