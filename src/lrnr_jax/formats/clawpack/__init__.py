"""Output of Classic, AMRClaw, GeoClaw and PyClaw."""
