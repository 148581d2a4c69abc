"""What a design could not establish, in words for the result's notes.

The wording leaves out the hour and any count, so that a long study shows each doubt once.
"""

_SEE = "gains.csv says in which periods."

UNSOLVED = (
    "Some forecast samples have no power flow solution. Each counts as a violation in its "
    f"design's risk. The column unsolved_samples of {_SEE}"
)
UNSETTLED = (
    "The design gave up the search for some samples' equilibrium, so their voltages are uncertain. "
    f"The column unsettled_samples of {_SEE}"
)
CHATTER = (
    "No eta calmed the loop on the samples that curtail, so the voltages may chatter. Lower "
    f"control.q_limit, or give Volt/Watt a longer response time. The column calm of {_SEE}"
)
OTHERS_OSCILLATE = (
    "The DERs on fixed curves may oscillate by themselves, which no gains can mend. Give them a "
    f"longer response time. The column calm of {_SEE}"
)
NOT_THE_PAPERS = (
    'design.solver = "sca" solves the paper\'s problem, which has no fixed curves, no Volt/Watt '
    'and no DER without vars on one side. So "scalar" designed the gains.'
)
BAND_HAS_ITS_OWN = (
    "The DER table names the band law, which has its own design. So design.solver and "
    "design.stability are not used."
)
READINGS_STOPPED = (
    "Usable readings stopped, or never came, for over meters.max_age. Meanwhile the "
    "designs rest on [uncertainty] alone. The column basis of feedback.csv says in which periods."
)
READINGS_EARLY = (
    "Readings for a time that had not yet come were left out. Their start_s and end_s must be "
    "seconds from midnight of the study's first day."
)
REGULATORS_UNVERIFIED = (
    "The regulators and capacitors act, and the design leaves out how they answer the DERs' vars. "
    "Set design.verify = true to allow for that."
)


def too_few_to_confirm(needed: int) -> str:
    return (
        "The forecast has too few different members to confirm a design. That takes at least "
        f"{needed:,} beside the design's own. The status unconfirmed in {_SEE}"
    )


def too_few_to_design(needed: int) -> str:
    return (
        f"Some designs rest on fewer than {needed:,} samples, too few to show a risk as small as "
        "epsilon. Raise design.samples, or give the forecast more members."
    )


def unknown_law(law: str) -> str:
    return (
        f"The design cannot see inside the law {law}, and takes its DERs to give all of their "
        "power and no vars."
    )
