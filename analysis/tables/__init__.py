"""The statistics laid out for reading, and written as CSV, Markdown and LaTeX."""
