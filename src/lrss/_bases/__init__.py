"""Stage 2: the columns [T Z] that span a fit."""
