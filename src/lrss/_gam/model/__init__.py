"""A fitted GAM. Results, files and exports read it, and it knows nothing of how it was found."""
