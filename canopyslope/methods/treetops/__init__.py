"""Detectors of treetops, and the pairing of CHM tops with apexes."""
