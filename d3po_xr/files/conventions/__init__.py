"""Step 2: what headers mean. Each kind of keyword has one module, which every format uses."""
