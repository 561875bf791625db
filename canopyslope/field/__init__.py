"""Field tables, and a finished run against them: matched trees, plots and their regression."""
