"""One folder a method, with its `parameters` and its `pipeline`. `registry` lists them."""
