"""The edge controller: policies, the per-slot step, and the daemon around it."""

import os

# ONNX Runtime reports usage over the network unless this is set before its first import.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
