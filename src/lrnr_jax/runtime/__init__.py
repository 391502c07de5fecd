"""Where a fit runs: devices, hosts, threads, archives, and all calls of JAX's private API."""
