"""Stage 5: fitted curves, with their posterior variances."""
