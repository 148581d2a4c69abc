"""The files of weather services and stations: a module for each source."""
