"""LAS and LAZ files as one lazy survey."""
