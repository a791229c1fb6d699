"""Studies beside the estimate: power flow, load allocation, simulation and validation."""
