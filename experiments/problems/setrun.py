"""The script that writes GeoClaw's input files for `geoclaw.py`, in the current folder.

Its one argument holds the arguments of `write`, as JSON. It is a process of its own because
Clawpack's writers import PyClaw, which reconfigures logging and leaves a log file behind.
"""

import json
import sys


def write(
    *,
    lower: list[float],
    upper: list[float],
    end: float,
    frames: int,
    cells: int,
    ratios: list[int],
    wave_tolerance: float,
    gravity: float,
    dry_tolerance: float,
) -> None:
    """Write the settings of a run whose bed is in bed.xyz and whose start is in surface.xyz."""
    from clawpack.clawutil.data import ClawRunData

    run = ClawRunData("geoclaw", 2)

    solver = run.clawdata
    solver.lower = lower
    solver.upper = upper
    solver.num_cells = [cells, cells]
    solver.num_eqn = 3
    solver.num_waves = 3
    solver.num_aux = 1
    solver.output_style = 1  # Equally spaced frames.
    solver.num_output_times = frames - 1
    solver.tfinal = end
    # Single precision would round 4 km of water to a quarter of a millimetre.
    solver.output_format = "binary64"
    solver.dt_initial = 1.0
    solver.cfl_desired = 0.75
    solver.steps_max = 1_000_000
    solver.transverse_waves = 2
    solver.limiter = ["mc"] * 3
    solver.use_fwaves = True
    solver.source_split = "godunov"
    solver.bc_lower = ["extrap", "extrap"]
    solver.bc_upper = ["extrap", "extrap"]
    solver.verbosity = 0

    mesh = run.amrdata
    mesh.amr_levels_max = len(ratios) + 1
    # GeoClaw reads one ratio even when there is one level.
    ratios = ratios or [1]
    mesh.refinement_ratios_x = ratios
    mesh.refinement_ratios_y = ratios
    mesh.refinement_ratios_t = ratios
    mesh.aux_type = ["center"]
    mesh.flag2refine = True
    mesh.regrid_interval = 3
    mesh.regrid_buffer_width = 3
    run.refinement_data.wave_tolerance = wave_tolerance
    run.refinement_data.variable_dt_refinement_ratios = True

    physics = run.geo_data
    physics.gravity = gravity
    physics.coordinate_system = 1  # Metres on a plane.
    physics.coriolis_forcing = False
    physics.dry_tolerance = dry_tolerance

    run.topo_data.topofiles = [[1, "bed.xyz"]]  # Type 1 is rows of x, y and height.
    run.qinit_data.qinit_type = 4  # The file holds the surface, not the depth.
    run.qinit_data.qinitfiles = [["surface.xyz"]]
    run.write()


if __name__ == "__main__":
    write(**json.loads(sys.argv[1]))
