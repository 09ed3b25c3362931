"""Monotone steps, starts, the search among them, and the diagnosis of the result."""
