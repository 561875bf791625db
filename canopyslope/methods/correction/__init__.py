"""Canopy heights without the error of the slope."""
