"""What the results of all kinds share: their tables, their CSV files and their pictures."""
