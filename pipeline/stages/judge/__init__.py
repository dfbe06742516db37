"""Judge: fold the units of all experiments, and give each arm a verdict."""
