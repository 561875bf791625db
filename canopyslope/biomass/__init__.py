"""What is made of a finished run: stands, calibration on plots, the model of the bias, and maps on other grids."""
