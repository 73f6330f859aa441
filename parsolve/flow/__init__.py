"""Flow models, whose velocity can carry a scalar."""
