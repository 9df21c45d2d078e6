"""The figures of a run's snapshots and of a sweep. Importing one loads matplotlib."""
