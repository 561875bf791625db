"""The forestry of one patch: terrain, treetops, crowns, error and allometry, and the layers and columns they yield."""
