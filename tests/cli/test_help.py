import pytest
import typer.main

from scripts.options_reference import PAGE, reference
from vdenoise.cli.app import make_app

COMMANDS = typer.main.get_command(make_app()).commands


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_shows_no_python_types_and_ends_with_an_example(cli, command):
    shown = cli(*command, "--help").out
    assert "<bool>" not in shown and "<str>" not in shown
    assert "vdenoise " in shown.rpartition("Example")[2] and "Example" in shown


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_explained_by_a_sentence(name):
    for parameter in COMMANDS[name].params:
        assert len(parameter.help.split()) >= 3 and parameter.help[0].isupper() and parameter.help.endswith(".")


def test_training_refuses_int8(cli, tmp_path):
    done = cli("train", "--data", tmp_path, "--precision", "int8")
    assert (done.status, "for denoising only" in done.err) == (2, True)


def test_the_first_screen_of_run_has_the_common_options_and_no_research(cli):
    first_screen = "\n".join(cli("run", "--help").out.splitlines()[:40])
    assert "--preset" in first_screen and "--strength" in first_screen and "--mf2f" not in first_screen


def test_shell_completion_knows_the_commands(cli, monkeypatch):
    assert "--install-completion" in cli("--help").out
    for name, value in {"_VDENOISE_COMPLETE": "complete_bash", "COMP_WORDS": "vdenoise fi", "COMP_CWORD": "1"}.items():
        monkeypatch.setenv(name, value)
    assert cli().out.split() == ["finetune"]


def test_the_reference_of_options_is_current():
    assert PAGE.read_text("utf-8") == reference(), "run `make options`"
