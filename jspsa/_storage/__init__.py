"""What a run keeps on the host, and the files that hold it."""
