"""Finite element tools on a distributed mesh: quadrature, sampling, sparsity, probes and norms."""
