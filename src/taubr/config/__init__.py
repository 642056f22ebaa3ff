"""The config, from its bytes to a checked `Config`.

`loading` takes these steps in order:

1. `text` decodes the file, however an editor saved it.
2. `document` parses the YAML or JSON, and keeps the line of each key.
3. `periods` lays each period's keys over the rest, if there are periods.
4. `schema` checks each key by itself, with pydantic.
5. `rules` checks what must hold across keys.

`messages` turns all that steps 3 to 5 find into one error.
"""
