"""The mathematics: factors, their forward pass, the hypernetwork, and `Model`."""
