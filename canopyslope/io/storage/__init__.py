"""Folders, archives and URLs."""
