"""What the checks judge: references, solves and probes, each computed once for a case."""
