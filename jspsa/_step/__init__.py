"""One replicate's start, step and end, as pure functions. Every engine runs these."""
