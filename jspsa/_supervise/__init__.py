"""What happens between chunks of steps: progress, callbacks, the time limit and checkpoints."""
