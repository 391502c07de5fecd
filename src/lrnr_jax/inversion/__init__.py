"""From gauge readings to parameters and fields, and where to place the gauges."""
