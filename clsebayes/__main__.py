"""``python -m clsebayes``."""

from clsebayes.cli import main

if __name__ == "__main__":
    main()
