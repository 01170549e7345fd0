"""From the solver's last fit to a model: its figures, its tests and its warnings."""
