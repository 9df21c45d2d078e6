"""The diagnostics foresee a run's errors, its memory and its findings before it starts."""
