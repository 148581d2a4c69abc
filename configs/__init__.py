"""The bundled cases, one folder each."""
