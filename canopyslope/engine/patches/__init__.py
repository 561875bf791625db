"""One chunk with its halo, and the layers and trees that it yields."""
