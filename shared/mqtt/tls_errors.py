"""Explains a failed TLS handshake and its remedy. Causes are recognised by OpenSSL's messages."""

import re

from shared.errors import printable

_STRICT = "which Python 3.13 and later require"
_SIGN_AGAIN = "sign it again, giving 'openssl x509 -req' an -extfile with"
_NAMES = "subjectAltName={kind}:{host}"

_CERTIFICATE_FAULTS = {
    "does not include key usage": (
        f"its authority's certificate lacks the keyUsage extension, {_STRICT}; make the "
        "authority's certificate again, adding -addext keyUsage=critical,keyCertSign,cRLSign "
        "to 'openssl req -x509'"
    ),
    "missing authority key identifier": (
        f"it lacks the authorityKeyIdentifier extension, {_STRICT}; {_SIGN_AGAIN} "
        f"authorityKeyIdentifier=keyid and {_NAMES}. Its authority needs keyUsage too"
    ),
    "(hostname|address) mismatch": (
        "its subjectAltName extension does not name {host}; give --broker the name that it was "
        f"made for, or {_SIGN_AGAIN} {_NAMES}"
    ),
    "has expired": (
        "it has expired, or its authority's has; renew it, or correct this machine's clock"
    ),
    "not yet valid": "it is not valid yet; correct the clock here, or where it was made",
    "self.signed certificate(?! in)": (
        "it is self-signed, or has the same subject as its authority; give a self-signed one as "
        "--ca-file, or else make it again with a Common Name of its own"
    ),
    "issuer certificate|in certificate chain|signature failure": (
        "{unsigned}; give the certificate of the authority that signed it as --ca-file, and put "
        "any intermediate ones in the server's certfile"
    ),
}

_HANDSHAKE_FAULTS = {
    "CERTIFICATE_REQUIRED": (
        "wants a client certificate, which the testbed cannot give; use a listener with "
        "'require_certificate false' and a password"
    ),
    "UNSUPPORTED_PROTOCOL|ALERT_PROTOCOL_VERSION": "offers no TLS 1.2 or later; enable it there",
    "ALERT_HANDSHAKE_FAILURE": (
        "refused the TLS handshake; check its 'ciphers', and that it wants no client certificate"
    ),
}


def certificate_fault(error: str, host: str, ca_file: str | None) -> str | None:
    """Why the server's certificate is not trusted and the remedy, if that is what `error` says."""
    if "CERTIFICATE_VERIFY_FAILED" not in error:
        return None
    reason = re.sub(r".*verify failed: | \(_ssl\.c:\d+\)", "", error)
    for words, fault in _CERTIFICATE_FAULTS.items():
        if re.search(words, reason, re.IGNORECASE):
            return fault.format(
                host=host,
                kind="IP" if re.fullmatch(r"[\d.]+|.*:.*", host) else "DNS",
                unsigned=f"no authority in {ca_file or 'the system store'} signed it",
            )
    return f"{printable(reason, 200)}; docs/hosts.md shows how to make one"


def handshake_fault(error: str) -> str | None:
    """Any other TLS failure that trying again will not fix."""
    faults = _HANDSHAKE_FAULTS.items()
    return next((fault for words, fault in faults if re.search(words, error)), None)
