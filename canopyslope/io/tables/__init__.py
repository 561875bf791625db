"""Field tables and vector files."""
