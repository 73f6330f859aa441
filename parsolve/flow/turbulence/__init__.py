"""Turbulent flow by the model of Spalart and Allmaras. docs/methods/turbulence.md has the method."""
