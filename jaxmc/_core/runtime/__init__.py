"""How a call runs: compiled programs, control flow, devices, memory and the host."""
