"""The grid of an evolution is chosen, and its error is measured, by runs on other grids."""
