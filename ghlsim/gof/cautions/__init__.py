"""When an asymptotic p-value gets a warning: the measures, and their thresholds."""
