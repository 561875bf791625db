"""Folders and URLs, and vector files and spreadsheets as plain values."""
