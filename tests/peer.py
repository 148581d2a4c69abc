"""Somebody else's federate, for tests: peer.py PORT ROLE BEHAVIOUR [JSON]. It uses helics alone."""

import json
import math
import os
import sys
import time

import helics as h

port, role, behaviour = sys.argv[1:4]
given = json.loads(sys.argv[4]) if len(sys.argv) > 4 else {}
if role == "broker":  # of a host study, for as many federates as BEHAVIOUR says
    arguments = f"-f {behaviour} --port={port} --portstart={int(port) + 2}"
    h.helicsBrokerWaitForDisconnect(h.helicsCreateBroker("zmq", "", arguments), -1)
    sys.exit()
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreInitString(
    info, f"--federates=1 --brokerport={port} --timeout=90s --networktimeout=90s"
)
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = h.helicsCreateValueFederate(role, info)


def publication(key, kind):
    return h.helicsFederateRegisterGlobalTypePublication(federate, key, kind)


def subscription(key):
    return h.helicsFederateRegisterSubscription(federate, key)


def inverter():
    """pvc. It answers with a q that spells the step, and misbehaves from step 20."""
    measurement, output = (
        subscription("der/pvc/measurement"),
        publication("der/pvc/output", "string" if behaviour == "text" else "vector"),
    )
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(100):
        h.helicsFederateRequestTime(federate, (step + 0.5) / 10)
        time_s = h.helicsInputGetVector(measurement)[0]
        answer = [time_s, 1, 0, step / 100]
        if behaviour == "silent" or (behaviour == "slow" and step % 10 != 5):
            continue
        if step >= 20:
            if behaviour == "leave":
                return
            if behaviour == "crash":
                os._exit(1)
            if behaviour == "hang":
                time.sleep(120)
            if behaviour in ("text", "text-as-vector"):
                h.helicsPublicationPublishString(output, "no idea")
                continue
            wrong = {
                "nan": [time_s, 1, math.nan, 0],
                "short": answer[:3],
                "long": [*answer, 0],
                "watts": [time_s, 1, 5000, 0],
                "state": [time_s, 0.5, 0, 0],
            }
            answer = wrong.get(behaviour, answer)
        h.helicsPublicationPublishVector(output, answer)


def broadcaster():
    """An optimizer, a forecast or meters: publishes the given messages at the given times."""
    output = publication({"optimizer": "gains", "meters": "readings"}.get(role, role), "string")
    h.helicsFederateEnterExecutingMode(federate)
    for at_s, message in given:
        if at_s:
            h.helicsFederateRequestTime(federate, at_s)
        h.helicsPublicationPublishString(output, json.dumps(message))


def grid():
    """Sends pvc the given measurements, None for silence, and prints its answers."""
    measurement, output = (
        publication("der/pvc/measurement", "vector"),
        subscription("der/pvc/output"),
    )
    h.helicsFederateEnterExecutingMode(federate)
    answers = []
    for step, message in enumerate(given):
        if message is not None:
            h.helicsPublicationPublishVector(measurement, message)
        h.helicsFederateRequestTime(federate, (step + 1) / 10)
        answers.append(h.helicsInputGetVector(output))
    print(json.dumps(answers))


def transmission():
    """Publishes the given voltage each second, and prints the last power that it heard."""
    kinds = {
        "string": h.helicsPublicationPublishString,
        "complex": h.helicsPublicationPublishComplex,
        "vector": h.helicsPublicationPublishVector,
    }
    outputs = {key: publication(key, kind) for key, (kind, _) in given.items()}
    power = subscription("power")
    h.helicsFederateEnterInitializingMode(federate)
    for second in range(2 if behaviour == "leave" else 11):
        for key, (kind, value) in given.items():
            send = kinds.get(kind, h.helicsPublicationPublishDouble)
            send(outputs[key], complex(*value) if kind == "complex" else value)
        if second:
            h.helicsFederateRequestTime(federate, second - 0.05)
        else:
            h.helicsFederateEnterExecutingMode(federate)
    print(json.dumps(h.helicsInputGetVector(power)))


def host():
    """Sends NaN at second 3, goes on for long after, and prints what it heard of the feeder."""
    voltage, power, status = (
        publication("v", "double"),
        subscription("power"),
        subscription("f1/status"),
    )
    h.helicsFederateEnterInitializingMode(federate)
    h.helicsPublicationPublishDouble(voltage, 1.0)
    h.helicsFederateEnterExecutingMode(federate)
    heard = [h.helicsInputGetVector(power)[0]]
    for second in range(1, 3000):
        assert h.helicsFederateRequestTime(federate, second) == second
        h.helicsPublicationPublishDouble(voltage, math.nan if second == 3 else 1.0)
        if h.helicsInputIsUpdated(power):
            heard.append(h.helicsInputGetVector(power)[0])
    print(json.dumps({"heard": heard, "status": h.helicsInputGetString(status)}))


ROLES = {"inverter/pvc": inverter, "grid": grid, "transmission": transmission, "host": host}
ROLES.get(role, broadcaster)()
h.helicsFederateDisconnect(federate)
