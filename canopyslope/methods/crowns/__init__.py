"""Which cells make up each crown, and what follows from its shape."""
