"""Addresses that need a secret. They name it as `$NAME`, and only the environment holds its value."""

import os
import re
from urllib.parse import quote, unquote_plus

from pipeline.errors import UserError

_VARIABLE = re.compile(r"\$([A-Z_][A-Z0-9_]*)|\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_DIALECTS = "sqlite|postgres|postgresql|mysql|mariadb|mssql|oracle|duckdb|snowflake|redshift|bigquery|trino"
_DATABASE = re.compile(rf"(?i)({_DIALECTS})(\+\w+)?://")
# Up to the last @, since people leave an @ or a / in a password unescaped.
_PASSWORD = re.compile(r"[\w+]+://[^:/]*:(.*)@", re.DOTALL)
_SECRET_KEY = r"password|passwd|pwd|secret|token|passphrase|passcode|api_?key|private_key|credentials_base64"
_SECRET_OPTION = re.compile(rf"(?i)(?:{_SECRET_KEY})\s*=\s*([^&;\s]+)")


def is_database_url(address: str) -> bool:
    return _DATABASE.match(address) is not None


def variable_in(text: str) -> str | None:
    """The name, if the whole text is `$NAME` or `${NAME}`."""
    match = _VARIABLE.fullmatch(text)
    return match and (match[1] or match[2])


def redacted(address: str) -> str:
    """The address without its user, password or query, any of which may be a secret."""
    if "://" not in address:
        return address
    login = "(?s)://.*@" if is_database_url(address) and _PASSWORD.match(address) else "://[^?]*@"
    return re.split("[?#]", re.sub(login, "://", address))[0]


def secrets_in(address: str) -> list[str]:
    """What stands in the place of a password, before the host or among the options."""
    login = _PASSWORD.match(address)
    options = _SECRET_OPTION.findall(unquote_plus(address))
    return [secret for secret in [login[1] if login else "", *options] if secret]


def refuse_secrets(address: str) -> str:
    """The address, if it is safe to store and to show."""
    if not all(map(variable_in, secrets_in(address))):
        raise UserError(
            "the address holds a password, which would be stored and shown. Put it in an environment variable "
            "and name that in its place, as in 'postgresql://ann:$DB_PASSWORD@host/sales'. "
            "In a shell, keep the single quotes."
        )
    return address


def expanded(address: str) -> str:
    """The address with each `$NAME` filled in from the environment. Never store or show the result."""

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if not os.environ.get(name):
            raise UserError(f"the address needs the environment variable {name}, which is not set or empty.")
        return os.environ[name] if match[0] == address else quote(os.environ[name], safe="")

    return _VARIABLE.sub(value, address)


def with_password(address: str) -> str:
    """A file's address, where only a password is filled in: elsewhere in it, a `$` may be meant as it is."""
    login = _PASSWORD.match(address)
    if login and (name := variable_in(login[1])) and name in os.environ:
        return address[: login.start(1)] + quote(os.environ[name], safe="") + address[login.end(1) :]
    return address
