"""The command line, and the parts from which scripts such as the demos build theirs."""

from .command import Command

__all__ = ["Command"]
