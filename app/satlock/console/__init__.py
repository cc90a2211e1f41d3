"""The live page and the metrics, served from one poll of a controller."""
