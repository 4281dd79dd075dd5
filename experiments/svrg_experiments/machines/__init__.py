"""Devices, the processes of a job, and the signal that stops them."""
