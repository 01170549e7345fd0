"""mgcv's formulas. `text` reads one, and `translation` turns it into terms on a table, with
`smooths` for s(), te() and their kin."""
