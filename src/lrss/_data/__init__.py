"""Stage 1: turn what the caller passed into checked rows of float64."""
