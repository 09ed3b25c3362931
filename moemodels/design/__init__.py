"""Data frames, formulas and arrays, turned into checked design matrices."""
