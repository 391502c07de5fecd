"""Every number that a report shows: baselines, scores and the verdict."""
