"""The tables of a run, and their forms in Markdown, CSV and LaTeX."""
