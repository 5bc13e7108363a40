"""`python -m groundsim` is `grbnet`."""

from groundsim.cli.main import main

if __name__ == "__main__":
    main()
