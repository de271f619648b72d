"""What is wrong with a model, from several tests of it."""
