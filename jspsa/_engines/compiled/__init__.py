"""The engine for a JAX loss."""
