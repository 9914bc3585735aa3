"""``python -m gacm_sm`` is the ``gacm`` command."""

from gacm_sm._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
