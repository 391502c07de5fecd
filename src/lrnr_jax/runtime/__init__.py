"""Where a fit runs: devices, hosts, threads, checkpoints and every unpromised JAX call."""
