"""Repeatable random numbers, and the samplers of responses that use them."""
