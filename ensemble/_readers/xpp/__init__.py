"""XPPAUT `.ode` files: text, then lines, declarations, a graph of operations, and a Model."""

from ensemble._readers.xpp.read import read_ode

__all__ = ["read_ode"]
