"""Orderings of a graph's nodes: along the flow, and across stretched cells. Arrays in, arrays out."""
