"""`python -m tomoserve_api`, which `tomoserve api` and `tomoserve serve` run."""

# Helper processes run this file too, and need none of the server.
if __name__ == "__main__":
    from tomoserve_api.server import main

    raise SystemExit(main())
