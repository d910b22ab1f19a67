"""What runs the steps: a compiled loop for a JAX loss, and a loop on the host for a black box."""
