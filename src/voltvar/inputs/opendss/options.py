"""What becomes of OpenDSS's commands, properties and `Set` options."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that name no file, and are given to the engine as they are.
PLAIN_COMMANDS = _words("""
    calcvoltagebases setkvbase buildy makebuslist reprocessbuses allocateloads makeposseq reduce
    reconductor remove setbusxy setloadandgenkv enable disable open close
""")
FILE_PROPERTIES = {"csvfile", "pqcsvfile", "sngfile", "dblfile"}
# The value of `model` at which a library computes the power flow of the element.
LIBRARY_MODELS = {"generator": "6", "pvsystem": "3", "storage": "3"}
# Initials of the actions that build the model. The others save, dump or sample.
ACTIONS = {"loadshape": "n", "energymeter": "ar", "tshape": "", "priceshape": "", "monitor": ""}
# Properties that may load a library or write a file.
SCREENED = _words("""
    usermodel userdata shaftmodel shaftdata dynadll dynadata model action debugtrace memorymapping
""")

# Options that are given to the engine. Those of the iteration hold only while the script runs.
PASSED = _words("""
    tolerance maxiterations miniterations algorithm maxcontroliter loadmodel loadmult genmult year
    %growth normvminpu normvmaxpu emergvminpu emergvmaxpu %normal voltagebases controlmode
    allowduplicates zonelock allocationfactors cfactors numallociterations cktmodel earthmodel
    basefrequency defaultbasefrequency neglectloady longlinecorrection keeplist keepload
    reduceoption zmag pricesignal
""")
# Followed by the reader itself.
READ = _words("mode loadshapeclass datapath object element class type")
_OWN_CLOCK = "the study's clock is set by the keys of [time]"
_DISPATCH = "what it would dispatch keeps the state that it has at nominal load"
# These would change a power flow, so a note says why each does not.
NAMED = {
    "mode": "a study is a series of power flows in time, as in the daily, yearly and duty modes",
    "frequency": "a study is at the circuit's own frequency",
    "hour": _OWN_CLOCK,
    "sec": _OWN_CLOCK,
    "time": _OWN_CLOCK,
    "defaultdaily": _DISPATCH,
    "defaultyearly": _DISPATCH,
    "pricecurve": _DISPATCH,
}
# These change no power flow of a study: they belong to other modes, or to reports and plots.
WITHOUT_EFFECT = _words("""
    stepsize h number random %mean %stddev ldcurve harmonics genkw genpf capkvar addtype ueweight
    lossweight ueregs lossregs autobuslist trapezoidal circuit terminal bus editor tracecontrol
    demandinterval diverbose casename log recorder querylog overloadreport voltexceptionreport
    showexport showreports eventlogdefault sampleenergymeters seasonrating seasonsignal linetypes
    markercode nodewidth daisysize markswitches switchmarkercode marktransformers transmarkercode
    transmarkersize markcapacitors capmarkercode capmarkersize markregulators regmarkercode
    regmarkersize markpvsystems pvmarkercode pvmarkersize markstorage storemarkercode
    storemarkersize markfuses fusemarkercode fusemarkersize markreclosers reclosermarkercode
    reclosermarkersize markrelays relaymarkercode relaymarkersize registryupdate processtime
    totaltime steptime dssvisualizationtool numcpus numcores numactors activeactor cpu actorprogress
    parallel concatenatereports numanodes
""")


def shape_mode(value: str) -> str:
    """The kind of shape that a lower-case `mode` or `loadshapeclass` follows, or ""."""
    spellings = {"daily": "da|d$|peak", "yearly": "y", "duty": "du"}
    return next((kind for kind, words in spellings.items() if re.match(words, value)), "")
