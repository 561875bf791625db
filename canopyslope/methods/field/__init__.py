"""Comparisons with trees and plots that were measured in the field."""
