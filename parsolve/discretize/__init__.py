"""Discretisations. Each gives a matrix, a right-hand side and the preconditioners' hints."""
