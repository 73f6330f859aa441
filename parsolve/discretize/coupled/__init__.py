"""Scalars whose coefficients depend on them or on each other. docs/methods/coupling.md has the method."""
