"""Figures of runs and sheets. Each function returns a matplotlib Figure and opens no window."""
