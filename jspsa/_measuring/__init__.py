"""What every method is built on: its way to the loss, and the account of what it measured."""
