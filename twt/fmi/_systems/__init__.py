"""System files: SSP, and the format of the Open Simulation Platform."""
