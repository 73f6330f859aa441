"""The parts that preconditioners are made of."""
