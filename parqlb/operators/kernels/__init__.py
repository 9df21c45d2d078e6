"""The Hamiltonian of high order on the ranks' blocks: its tables and its kernel."""
