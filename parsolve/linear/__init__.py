"""Solving a linear system as parsolve's commands do: PETSc's options, true residuals, and the fallback."""
