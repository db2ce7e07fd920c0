"""`python -m velflow` is the `velflow` command."""

from velflow.cli.main import main

if __name__ == "__main__":
    main()
