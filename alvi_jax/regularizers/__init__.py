"""Convex, possibly nonsmooth terms J, known through their proxes."""

from ._terms import L1, AbstractRegularizer, GroupL2, Prox

__all__ = ["L1", "AbstractRegularizer", "GroupL2", "Prox"]
