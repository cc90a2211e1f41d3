"""The shipped networks. Each NAME.onnx has its manifest beside it in NAME.json."""

from pathlib import Path


def shipped(policy: str) -> list[Path]:
    """Return the ONNX files that were trained for a policy."""
    return sorted(Path(__file__).parent.glob(f"{policy}*.onnx"))
