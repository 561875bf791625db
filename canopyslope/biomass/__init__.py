"""What is made of a finished run's biomass: the model of its bias, and maps on other grids."""
