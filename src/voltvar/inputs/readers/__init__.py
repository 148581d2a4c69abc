"""The named readers. The first that recognises a file reads it, those of text before the others."""

from .base import ExportReader, Reader, TextReader, WeatherReader
from .meters import (
    dsmr,
    e_redes,
    enedis,
    enphase,
    fluvius,
    fronius,
    green_button,
    homewizard,
    nem12,
    sma,
)
from .weather import epw, midc, nsrdb, open_meteo, pvgis, pvwatts, solaranywhere, tmy3

__all__ = ["READERS", "ExportReader", "Reader", "TextReader", "WeatherReader"]

READERS: tuple[Reader, ...] = (
    green_button.READER,
    nem12.READER,
    dsmr.READER,
    e_redes.READER,
    enedis.READER,
    enphase.READER,
    fluvius.READER,
    fronius.READER,
    homewizard.READER,
    sma.READER,
    epw.READER,
    open_meteo.TEXT,
    open_meteo.TABLE,
    pvgis.TEXT,
    pvgis.TABLE,
    solaranywhere.READER,
    tmy3.READER,
    pvwatts.READER,
    nsrdb.READER,
    midc.READER,
)
