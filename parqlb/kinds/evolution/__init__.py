"""Evolution in time: a state in memory, what is observed of it, and the files it writes."""
