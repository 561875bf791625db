"""From returns to ground, noise, terrain and surface."""
