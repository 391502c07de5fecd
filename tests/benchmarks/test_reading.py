import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_quick_run_measures_every_format(tmp_path):
    # In a process of its own, since importing PyClaw reconfigures logging.
    command = [sys.executable, "-m", "benchmarks.reading", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], timeout=300)
    for name in ("clawpack", "files", "series"):
        rows = json.loads((tmp_path / f"reading_{name}.json").read_text())
        assert len(rows) == 4
        assert sum(float(row["`read`, ms"].replace(",", "")) for row in rows) > 0
    assert [row["Steps"] for row in rows] == ["30"] * 4
