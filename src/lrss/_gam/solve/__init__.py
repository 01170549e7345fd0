"""REML, the blocks' factorizations, and resolution."""
