"""Biomass: calibrate, stands and correct."""
