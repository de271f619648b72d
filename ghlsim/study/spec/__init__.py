"""From YAML and options to checked dataclasses."""
