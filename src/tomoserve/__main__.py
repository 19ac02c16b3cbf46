"""`python -m tomoserve`."""

from tomoserve.cli import main

if __name__ == "__main__":
    main()
