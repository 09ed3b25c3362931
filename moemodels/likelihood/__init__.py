"""The layout of the parameters, and one pass over blocks of rows."""
