import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_quick_run_shows_memory_that_grows_linearly(tmp_path):
    # In a process of its own, since importing PyClaw reconfigures logging.
    command = [sys.executable, "-m", "benchmarks.reading", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], timeout=300)
    tables = {
        name: json.loads((tmp_path / f"reading_{name}.json").read_text())
        for name in ("clawpack", "files", "series", "piv")
    }
    assert [len(rows) for rows in tables.values()] == [4, 4, 4, 2]
    # Traced memory does not depend on the clock. A read holds at least its four frames.
    for row in tables["clawpack"] + tables["files"]:
        cells = int(row["Cells"].replace(",", ""))
        assert 4 * 8 * cells <= 1e6 * float(row["Peak, MB"]) <= 1000 * cells, row
        assert 2 < float(row["Growth in time, memory"].split(", ")[1]) < 12, row
    for row in tables["series"]:
        assert 8 * 1000 * int(row["Steps"]) <= 1e6 * float(row["Peak, MB"]) < 2e6, row
    # One row and one column of the 4 by 4 vectors are flagged.
    assert tables["piv"][0]["Valid"] == "9"
