"""Linear systems from files: reading, checking and distributing them."""
