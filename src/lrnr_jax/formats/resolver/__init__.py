"""From a `Dataset` of any format to an index of frames. Start at `run.resolve`."""
