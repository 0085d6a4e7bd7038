"""Triangular input balanced (TIB) bases."""
