"""Running calculations: scans, workers, checkpoints, signals, resources and progress."""
