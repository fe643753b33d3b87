"""Sparse algebra: finding a Jacobian's pattern, forming it, and factorising it."""
