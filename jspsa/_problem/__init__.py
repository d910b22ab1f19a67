"""The user's arguments as one checked description of the job, its functions traced, and its budget."""
