"""What every layer shares: errors, array types, files, MPI and PETSc helpers."""
