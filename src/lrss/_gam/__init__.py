"""What is `GAM`'s own: its terms, design, families, noise and REML."""
