import math

import pytest

import satlock


def binomial_error(qber, count):
    return math.sqrt(qber * (1 - qber) / count)


def test_the_measured_qber_follows_the_channel_error(cli):
    rows = cli("bb84", "--json").json()
    assert (rows[0]["channel_error"], rows[-1]["channel_error"]) == (0, 0.2)
    for row in rows:
        error = row["channel_error"]
        assert row["qubits"] == pytest.approx(500 * 5 / 2, rel=0.1)
        assert abs(row["measured_qber"] - error) <= 3.5 * binomial_error(error, row["qubits"])
    assert rows[0]["measured_rate"] == rows[0]["analytic_rate"] > 0.5
    assert rows[-1]["measured_rate"] == 0


def test_intercept_and_resend_gives_a_quarter_and_no_key():
    row = satlock.bb84(qubits=20_000, trials=1, eavesdrop=True)[0]
    assert abs(row["measured_qber"] - 0.25) <= 3.5 * binomial_error(0.25, row["qubits"])
    assert row["measured_rate"] == 0
