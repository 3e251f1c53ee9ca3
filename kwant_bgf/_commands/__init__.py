"""The command line: install-kwant and the demo."""
