"""Estimators and tests on arrays."""
