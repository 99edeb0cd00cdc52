"""Hundreds of rules as a few effects."""
