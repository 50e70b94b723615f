"""Evaluate channel trackers. ``python evaluate.py --help`` lists the choices."""

from torchchan.cli.evaluate import main

if __name__ == "__main__":
    main()
