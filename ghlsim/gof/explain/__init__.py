"""Several tests of one fit: side by side, or as a diagnosis with advice."""
