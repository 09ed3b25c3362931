"""Variable selection by penalties."""
