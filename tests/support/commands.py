"""What the tests of the command line share."""

from torch_homo.cli import main


def refusal(arguments, capsys):
    """The one line of a command that must fail and print no result."""
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert (status in (1, 2), printed.out) == (True, "")
    return line
