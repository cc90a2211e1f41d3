"""The edge controller: policies, the per-slot step, and the daemon around it."""

import logging
import os

# ONNX Runtime reports usage over the network unless this is set before its first import.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Only a daemon or a bridge shows the log. A fault campaign in memory would drown in it.
logging.getLogger("satlock").addHandler(logging.NullHandler())
