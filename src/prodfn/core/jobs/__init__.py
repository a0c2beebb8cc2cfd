"""Long work: workers, progress, checkpoints and the limit on memory."""
