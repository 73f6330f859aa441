"""The kinds of equation that a case can hold, one in each module. `driver/coupling.py` finds them here."""
