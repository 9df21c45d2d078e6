"""The base of every kind's results, with the tables, CSV files and pictures that they share."""
