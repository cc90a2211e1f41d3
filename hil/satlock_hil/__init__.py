"""The hardware-in-the-loop harness: emulated devices and sky, faults, and verdicts."""
