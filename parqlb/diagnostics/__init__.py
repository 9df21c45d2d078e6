"""What can be foreseen of a run before it starts: its errors, its memory and its warnings."""
