"""One host of `test_cluster.py`: a short fit, and then a long one for the test to cut off."""

import json
import os
import sys
from pathlib import Path

import psutil

import lrnr_jax as lrnr
from tests.training.waves import BRIEF, LONG, fronts

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    me = lrnr.join_cluster(sys.argv[2], 2, int(sys.argv[3]))
    data, seen = lrnr.read(folder / "fronts.npz", lazy=True), set()
    watched = data.where(lambda x, u: seen.add(float(u[0, 1])) or x[:, 0] == x[:, 0])
    result = lrnr.fit(watched, BRIEF)
    sockets = psutil.Process(os.getpid()).net_connections("inet")
    facts = {
        "frames": [i for i in range(len(data)) if fronts().frame(i).values[0, 1] in seen],
        "values": result.model.predict([0.3], [0.2, 0.7]).tolist(),
        "devices": result.config.devices,
        "losses": result.history["loss"].tolist(),
        "addresses": [address.ip for s in sockets for address in (s.laddr, s.raddr) if address],
    }
    lrnr.save(result.model, folder / "model")
    (folder / f"facts{me}.json").write_text(json.dumps(facts))
    lrnr.fit(data, LONG, checkpoint=folder / "checkpoint", checkpoint_seconds=0)
