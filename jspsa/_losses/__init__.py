"""What can be measured: the user's functions, and what they return."""
