"""A program written against a release keeps working."""

import interface
import pytest
from conftest import TESTS, WITHOUT_AIIDA

RECORDS = sorted((TESTS / "fixtures").glob("version-*/interface.txt"))


def broken(recorded, present):
    """What is lost, and what a caller must newly give to something that was there."""
    lost = {line for line in recorded - present if not line.startswith(interface.NEEDS)}
    needs = {line.removeprefix(interface.NEEDS) for line in present - recorded if line.startswith(interface.NEEDS)}
    return sorted(lost | {f"{interface.NEEDS}{line}" for line in needs if line.rpartition(": ")[0] in recorded})


def recorded(keys):
    lines = {line for path in RECORDS for line in path.read_text().splitlines() if line.startswith("key ") == keys}
    assert len(lines) > 100
    return lines


def test_no_command_option_name_port_or_exit_code_is_lost():
    assert not broken(recorded(keys=False), interface.declared())


@pytest.mark.long
def test_no_key_of_the_json_is_lost(tmp_path, mctheat, in_profile):
    def run(command, *words):
        return (mctheat if command in WITHOUT_AIIDA else in_profile)(command, *words)

    assert not broken(recorded(keys=True), interface.printed(tmp_path, run))


def test_a_loss_and_a_new_need_are_both_seen():
    before = {"command fit", "option fit: --born takes 1", "needs command fit: --output"}
    after = {"command fit", "needs command fit: --cutoffs", "command new", "needs command new: --source"}
    assert broken(before, after) == ["needs command fit: --cutoffs", "option fit: --born takes 1"]
