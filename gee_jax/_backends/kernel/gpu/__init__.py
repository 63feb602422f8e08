"""The kernel on an NVIDIA GPU: a thread for each trajectory."""
