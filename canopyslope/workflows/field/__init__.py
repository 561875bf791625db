"""A run against field trees and plots: validate and plots."""
