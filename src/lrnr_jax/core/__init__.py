"""The paper's network, as pure functions: factors, hypernetwork, activations and initialisation."""
