"""Meshes: read, repair, generate, partition and refine."""
