"""Shared code of the benchmark commands."""
