"""One host of `test_cluster.py`: a short fit, and then a long one for the test to cut off."""

import json
import os
import sys
from pathlib import Path

import psutil

import lrnr_jax as lrnr
from tests.training.waves import BRIEF, LONG, VALUES, T, X, fronts

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    me = lrnr.join_cluster(sys.argv[2], 2, int(sys.argv[3]))
    refusals = []
    own_run = lrnr.Snapshots.from_grid(T, [X], VALUES * (1 + me * T[:, None, None]))
    for data, checkpoint in ((own_run, None), (fronts(), folder / f"out{me}")):
        try:
            lrnr.fit(data, BRIEF, checkpoint=checkpoint)
        except ValueError as error:
            refusals.append(str(error))
    data, seen = lrnr.read(folder / "fronts.npz", lazy=True), set()
    watched = data.where(lambda x, u: seen.add(float(u[0, 1])) or x[:, 0] == x[:, 0])
    result = lrnr.fit(watched, BRIEF)
    sockets = psutil.Process(os.getpid()).net_connections("inet")
    facts = {
        "refusals": refusals,
        "frames": [i for i in range(len(data)) if fronts().frame(i).values[0, 1] in seen],
        "values": result.model.predict([0.3], [0.2, 0.7]).tolist(),
        "devices": result.config.devices,
        "losses": result.history["loss"].tolist(),
        "addresses": [address.ip for s in sockets for address in (s.laddr, s.raddr) if address],
    }
    lrnr.save(result.model, folder / "model")
    (folder / f"facts{me}.json").write_text(json.dumps(facts))
    lrnr.fit(data, LONG, checkpoint=folder / "checkpoint", checkpoint_seconds=0)
