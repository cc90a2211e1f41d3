"""Each costly input gives its result or a short refusal. Those that fill a limit are cut down."""

import re

import pytest

from absurd.costly import COSTLY, FULL, command_for
from satlock_core.errors import InputError, suggest
from satlock_core.files.settings import parse_toml


@pytest.mark.filterwarnings("ignore::satlock_core.errors.SatlockWarning")
@pytest.mark.parametrize("name", COSTLY | FULL)
def test_a_costly_input_is_read_or_refused_in_few_words(cli, tmp_path, name):
    one = (COSTLY | FULL)[name]
    done = cli(*command_for(one, tmp_path, 12_000, window_s=3600))
    assert done.code in (0, 2) and re.search(one.outcome, done.out + done.err)
    assert len(done.err) < 2000


def test_dots_and_brackets_are_free_in_strings_comments_and_numbers():
    noise = "a." * 20 + "[{" * 20 + "9" * 300
    quoted = "".join(f"{n} = {q}{noise}{q}\n" for n, q in enumerate(("'", '"', "'''", '"""')))
    given = parse_toml(f'# {noise} "\n{quoted}escaped = "\\"{noise}"\nx = [[1.5, 2.5], [3.5]]', "a")
    assert list(given.values()) == [*[noise] * 4, f'"{noise}', [[1.5, 2.5], [3.5]]]


@pytest.mark.parametrize("line", ["[k{}{}]", "[[ k{}{} ]]", "k{}{} = 1"])
def test_the_dots_of_all_keys_are_counted(line):
    text = "\n".join(line.format(number, ".a" * 10) for number in range(5001))
    with pytest.raises(InputError, match=r"a\.toml, line 5001: .* 50,000 dots"):
        parse_toml(text, "a.toml")


def test_advice_quotes_no_huge_word():
    assert len(suggest("ab" * 500_000, ["ba" * 500_000, "other"])) < 300
