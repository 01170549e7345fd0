"""Stage 4: choose the smoothing and solve, from a summary alone."""
