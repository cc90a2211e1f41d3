"""The summary of a cloud record, as lines to paste into a scenario."""

from typing import Any

from satlock.cli.assumptions import print_assumptions

_FEW_HOURS = 240


def print_weather(summary: dict[str, Any]) -> None:
    print_assumptions(summary)
    print(f"{summary['samples']:,} samples from {summary['start']} to {summary['end']}.")
    if summary["means"]:
        print(
            f"{summary['cloudy_share']:.0%} of these {summary['means']} means reach the blocked "
            "cover. That is not a cloud_probability, which needs hourly values."
        )
        return
    print(f"The longest gap is {summary['longest_gap_s'] / 3600:.1f} h. For the station's entry:\n")
    print(f"cloud_probability = {summary['cloudy_share']:.2f}")
    if summary["persistence"] is None:
        print("# The record is too short, or too steady, to give a persistence.")
    else:
        print(f"persistence = {summary['persistence']:.4f}  # per two minutes")
    if summary["place"] is None:
        print("# Night figures need a place (--latitude, --longitude).")
    elif summary["night_cloudy_share"] is None:
        print("# The record has no samples after dark, so it gives no night figures.")
    else:
        print(f"# At night only, cloud_probability = {summary['night_cloudy_share']:.2f}")
    for row in summary["months"]:
        night = row["night_cloudy_share"]
        at_night = "" if night is None else f", at night {night:.2f}"
        brief = f" (from only {row['hours']:.0f} h)" if row["hours"] < _FEW_HOURS else ""
        print(f"# {row['month']}: {row['cloudy_share']:.2f}{at_night}{brief}")
    if len(summary["months"]) > 2:
        print("# To follow the season, give this file as cloud_file, and no cloud_probability.")
