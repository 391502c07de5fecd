"""The script that runs one of PyClaw's own 2d examples for `pyclaw_examples.solve`.

Its arguments are the example's module, its `setup`'s arguments as JSON, the number of frames,
and the .npz file to write. It is a process of its own for the reasons given in `pyclaw.py`.
"""

import importlib
import json
import sys

import numpy as np


def main(module: str, arguments: str, frames: str, path: str) -> None:
    """Run the example to its own end time, and save its frames."""
    example = importlib.import_module(f"clawpack.pyclaw.examples.{module}")
    controller = example.setup(**json.loads(arguments))
    controller.num_output_times = int(frames) - 1
    controller.output_format = None
    controller.keep_copy = True
    controller.run()
    x, y = (axis.centers for axis in controller.solution.domain.grid.dimensions)
    times = [frame.t for frame in controller.frames]
    values = [np.moveaxis(frame.q, 0, -1) for frame in controller.frames]
    np.savez(path, t=times, x=x, y=y, q=np.array(values, np.float32))


if __name__ == "__main__":
    main(*sys.argv[1:])
