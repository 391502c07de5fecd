"""From a `Dataset` of any format to an index of frames. `run.resolve` is the way in."""
