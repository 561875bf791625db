"""A whole run: plan, chunks, join and summary."""
