"""Checking JAX's settings for mutual TLS, which an old JAX would ignore in silence."""

import os
import ssl

import jax

from cocojax.core.errors import InputError

_FILES = ("JAX_MTLS_CERT_FILE", "JAX_MTLS_KEY_FILE", "JAX_MTLS_CA_FILE")
_PREFIX = "JAX_MTLS_PEER_URI_PREFIX"
_REQUIRED = "JAX_DISTRIBUTED_VERIFY_SECURE_CREDENTIALS"


def uses_tls() -> bool:
    """Whether it is asked for. Settings that JAX would ignore, or abort on, are refused."""
    asked = [name for name in (*_FILES, _PREFIX, _REQUIRED) if _setting(name)]
    if not asked:
        return False
    if not _is_supported():
        raise InputError(
            f"{asked[0]} is set, but jax {jax.__version__} has no mutual TLS. Upgrade jax (0.12.2 "
            "has it), or unset the JAX settings for TLS to connect without authentication."
        )
    if missing := [name for name in _FILES if name not in asked]:
        raise InputError(f"{asked[0]} asks for mutual TLS. Set {' and '.join(missing)} too.")
    if _PREFIX in asked and not _setting(_PREFIX).endswith("/"):
        raise InputError(f"{_PREFIX} must end with '/', but is {_setting(_PREFIX)!r}.")
    certificate, key, authority = map(_setting, _FILES)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"Cannot use {certificate} with {key}: {error.strerror}. Set {_FILES[0]} to a PEM "
            f"certificate, and {_FILES[1]} to its key, with no password."
        ) from None
    try:
        context.load_verify_locations(authority)
    except OSError as error:
        raise InputError(
            f"Cannot use {authority}: {error.strerror}. Set {_FILES[2]} to the PEM certificate "
            "of the authority that signed the processes' certificates."
        ) from None
    return True


def _is_supported() -> bool:
    return hasattr(jax.config, _FILES[0].lower())


def _setting(name: str) -> str:
    value = str(getattr(jax.config, name.lower(), os.environ.get(name)) or "")
    return (
        ""
        if name == _REQUIRED and value.lower() in ("0", "f", "false", "n", "no", "off")
        else value
    )
