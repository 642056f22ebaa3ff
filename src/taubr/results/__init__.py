"""What an analysis gives. `result.Result` is made of the sections in `sections/`, whose interface is in `section`."""
