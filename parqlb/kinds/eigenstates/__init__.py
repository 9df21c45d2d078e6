"""The kind eigenstates."""
