"""What the checks measure on: references, probes and solves, each gathered once for a trial."""
