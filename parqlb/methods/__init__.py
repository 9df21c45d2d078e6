"""Mathematics on a Hamiltonian, with no decks and no files."""
