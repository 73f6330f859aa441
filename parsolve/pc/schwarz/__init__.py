"""Two-level Schwarz methods, after Antonietti and Süli."""

from parsolve.pc.schwarz.preconditioner import Schwarz

__all__ = ["Schwarz"]
