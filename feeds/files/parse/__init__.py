"""Cells to times, symbols and numbers."""
