"""Allometry, models fitted to plots, their estimators, and the bias of slope."""
