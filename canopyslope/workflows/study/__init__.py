"""A survey with its settings: the files that they name, and what is fitted to a sample."""
