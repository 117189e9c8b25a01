"""One module a paper, each with its `SOURCE`, the `rows()` of its comparison and a `figure()`."""
