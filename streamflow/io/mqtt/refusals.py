"""Why a broker would not have us, in words that say what to do."""

import ssl

from aiomqtt import MqttError
from aiomqtt.exceptions import MqttConnectError

# Reason codes of MQTT 5, to which paho also converts those of 3.1.1.
UNSUPPORTED_PROTOCOL, SESSION_TAKEN_OVER, QUOTA_EXCEEDED = 0x84, 0x8E, 0x97
_BAD_CLIENT_ID = 0x85
_NOT_LET_IN = (0x86, 0x87, 0x8A)  # a bad user or password, not authorized, banned
UNFIT_MESSAGE = (0x87, 0x90, 0x95, 0x99, 0x9A, 0x9B)
"""Reasons for hanging up on a publisher that sending again will not mend: its rights, topic, size, retain or QoS."""

_CERTIFICATE_ALERTS = ("CERTIFICATE", "UNKNOWN_CA", "ACCESS_DENIED", "HANDSHAKE_FAILURE", "DECRYPT_ERROR")


def refusal(error: MqttError, tls_error: BaseException | None, broker: str, credentials: str) -> str | None:
    """None if the broker is only away."""
    if isinstance(tls_error, ssl.SSLCertVerificationError):
        return (
            f"the certificate of {broker} is not trusted ({tls_error.verify_message}). Name its authority in 'ca_file'"
        )
    alert = str(getattr(tls_error, "reason", "")).partition("_ALERT_")[2]
    if any(word in alert for word in _CERTIFICATE_ALERTS):
        reason = alert.replace("_", " ").lower().replace("unknown ca", "unknown CA")
        advice = "Give one that it trusts, in 'cert_file' and 'key_file'"
        return f"{broker} refused the client certificate, or wants one ({reason}). {advice}"
    if isinstance(error, MqttConnectError) and error.rc in _NOT_LET_IN:
        names = f"{credentials}_USER and {credentials}_PASSWORD"
        return f"{broker} refused to let us in ({error.rc}). Set {names} in the environment"
    if isinstance(error, MqttConnectError) and error.rc == _BAD_CLIENT_ID:
        return f"{broker} refused the client id ({error.rc})"
    if isinstance(error, MqttConnectError) and error.rc == UNSUPPORTED_PROTOCOL:
        return f"{broker} does not speak this version of MQTT. Leave 'protocol' out, to have it chosen"
    return None
