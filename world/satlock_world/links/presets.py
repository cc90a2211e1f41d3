"""What each preset changes from the decoy link's defaults, which are the `micius` preset."""

from typing import Any

# Published figures from Li et al., Nature 640, 47 (2025). The optics are the station's 49% times
# the time gate's 80%. Atmosphere, pointing and noise are left as for Micius.
_JINAN_1 = {
    "pulse_rate_hz": 625e6,
    "intensities": (0.8, 0.1, 0.001),
    "transmitter_diameter_m": 0.2,
    "receiver_diameter_m": 0.28,
    "divergence_urad": 9.5,
    "optics_efficiency": 0.392,
    "detector_efficiency": 0.6,
}

# benchmarks/flown.py fits the numbers below.
PRESETS: dict[str, dict[str, Any]] = {
    "jinan-1": _JINAN_1,
    "micius-flown": {
        "both_bases": True,
        "zenith_transmittance": 0.551,
        "optics_efficiency": 0.146,
        "intrinsic_error": 0.0146,
        "background_per_pulse": 1.45e-07,
        "key_efficiency": 0.686,
        "scatter_db": 2.2,
    },
    "jinan-1-flown": _JINAN_1
    | {
        "both_bases": True,
        "beam": "gaussian",
        # 644 counts a second were measured, and the time gate is open for half of each period.
        "background_per_pulse": 5.2e-7,
        "zenith_transmittance": 0.82,
        "pointing_loss_db": 4.49,
        "intrinsic_error": 0.00242,
        "key_efficiency": 0.223,
        "scatter_db": 1.0,
    },
}
