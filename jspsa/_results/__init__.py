"""What the user gets, and its files."""
