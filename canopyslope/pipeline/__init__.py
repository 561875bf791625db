"""A whole run: plan, compute, commit, resume."""
