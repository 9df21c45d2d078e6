"""The time loop, and what is observed and written when."""
