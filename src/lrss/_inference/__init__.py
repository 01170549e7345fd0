"""What both estimators infer alike: simultaneous bands, and whether noise has bent a fit."""
