"""Component densities."""
