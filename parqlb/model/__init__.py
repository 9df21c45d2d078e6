"""The physical model: a sheet, its strain and its fields, as functions of position and time."""
