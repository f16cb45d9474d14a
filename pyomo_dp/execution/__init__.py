"""Where and for how long the work runs: workers, the clock, progress and checkpoints."""
