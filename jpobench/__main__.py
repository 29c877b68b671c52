"""`python -m jpobench` runs the `jpobench` command."""

from jpobench import _claim_packages

if __name__ == "__main__":
    _claim_packages()  # Python has put the working folder first on the import path
    from harness.cli import main

    main()
