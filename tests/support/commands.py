"""What the tests of the command line share."""

from torch_homo.cli import main


def refusal(arguments, capsys):
    """Run a command that must fail and print no result, and return its one line of error."""
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert (status in (1, 2), printed.out) == (True, "")
    return line
