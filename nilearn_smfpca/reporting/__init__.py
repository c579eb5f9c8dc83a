"""The HTML reports. Each is a list of sections, which ``page`` lays out."""
