"""``python -m parsid`` is the ``parsid`` command."""

from parsid.cli import main

if __name__ == "__main__":
    main()
