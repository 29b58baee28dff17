"""The command, as `python -m bayes_pwr`."""

from bayes_pwr.cli.main import run

if __name__ == "__main__":
    run()
