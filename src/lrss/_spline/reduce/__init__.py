"""Stage 3: reduce the rows to a small summary. Two summaries merge."""
