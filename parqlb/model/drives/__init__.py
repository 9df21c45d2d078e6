"""Fields that depend on time, and what they change in the Hamiltonian."""
