"""What earlier releases stored, and how it becomes what this one runs on."""
