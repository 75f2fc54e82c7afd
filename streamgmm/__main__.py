"""``python -m streamgmm``."""

from streamgmm.cli.main import main

if __name__ == "__main__":
    main()
