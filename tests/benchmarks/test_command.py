import json

import pytest

from benchmarks import command


def test_the_memory_of_a_child_process_counts():
    child = "import time; held = b'x' * 200_000_000; time.sleep(0.5); print(len(held))"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    cost = command.run(command.ROOT, ["-c", parent])
    assert cost.output.split() == ["200000000"] and 200 < cost.megabytes < 300


@pytest.mark.slow
def test_the_quick_run_predicts_from_the_model_that_the_command_saved(tmp_path):
    release = ["--release", str(command.ROOT)]
    command.main(["--quick", "--parts", "predict", "--out", str(tmp_path), *release])
    saved, network = json.loads((tmp_path / "command.json").read_text())
    assert "saved model" in saved["what"] and "network" in network["what"]
