"""`python train.py algo=adda graph=cycle`; the installed `torchdec` command is the same."""

from torchdec.cli.main import main

if __name__ == "__main__":
    main()
