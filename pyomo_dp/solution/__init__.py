"""The Solution, and what it can be asked."""
