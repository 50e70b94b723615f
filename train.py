"""Train channel trackers. ``python train.py --help`` lists the choices."""

from torchchan.cli.train import main

if __name__ == "__main__":
    main()
