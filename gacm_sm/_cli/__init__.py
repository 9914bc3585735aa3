"""The ``gacm`` command."""
