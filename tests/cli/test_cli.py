import pytest

from gacm_sm._cli.main import main


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr()
    assert "SIMULATED" in printed.out and "sleep (p=" in printed.out and not printed.err


def test_a_missing_command_is_a_usage_error(capsys):
    with pytest.raises(SystemExit) as stop:
        main([])
    assert stop.value.code == 2 and "usage: gacm" in capsys.readouterr().err
