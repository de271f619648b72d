"""One test of one fit, in words, tables and plots."""
