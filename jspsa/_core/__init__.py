"""Keys, gains, pytree arithmetic, and the one place where a loss is called."""
