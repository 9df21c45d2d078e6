"""The figures of a run's series and snapshots, and of a sweep."""
