"""Formulas and filters, from their text to terms and values."""
