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
# A web address's login ends at its first slash, unless that is no host with a port: `http://host:80/a@b` has none.
_FILE_PASSWORD = re.compile(r"[\w+]+://[^:/\[]*:(?!\d+[/?#])([^?]*)@", re.DOTALL)
_PARAMETER = re.compile(r"(?<=[?&])([^=&#]+)=([^&#]+)")
_SECRET_PARAMETER = re.compile(
    rf"(?i).*(?:{_SECRET_KEY}|signature|credential|(?:api|access|auth|app|subscription)[-_]?key)|key|sig|auth|jwt"
)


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
    """A database's address, if it is safe to store and to show."""
    if not all(map(variable_in, secrets_in(address))):
        raise _holds_secret("a password", "postgresql://ann:$DB_PASSWORD@host/sales")
    return address


def refuse_secrets_in_url(address: str) -> None:
    """The same for a file on a web server or in an object store, where a token, key or signature is the password."""
    if "://" not in address:
        return
    login = _FILE_PASSWORD.match(address)
    if login and login[1] and not variable_in(login[1]):
        raise _holds_secret("a password", "https://ann:$FILES_PASSWORD@host/sales.csv")
    for parameter in _parameters(address):
        name, value = parameter.groups()
        if _SECRET_PARAMETER.fullmatch(unquote_plus(name)) and not variable_in(value):
            raise _holds_secret(f"a secret after `{name}=`", f"https://host/sales.csv?{name}=$SALES_SECRET")


def _parameters(address: str) -> list[re.Match[str]]:
    return list(_PARAMETER.finditer(address, address.index("?"))) if "?" in address else []


def _holds_secret(what: str, example: str) -> UserError:
    return UserError(
        f"the address holds {what}, which would be stored and shown. Put it in an environment variable "
        f"and name that in its place, as in '{example}'. In a shell, keep the single quotes."
    )


def expanded(address: str) -> str:
    """A database's address with each `$NAME` filled in from the environment. Never store or show the result."""
    if name := variable_in(address):
        return _value_of(name)
    return _VARIABLE.sub(lambda match: quote(_value_of(match[1] or match[2]), safe=""), address)


def with_secrets(address: str) -> str:
    """The same for a file's address, in its password and its parameters' values: elsewhere a `$` may be meant as it is.

    A signature is often copied from a URL, already escaped, so a parameter's `%` stays as it is.
    """
    for parameter in reversed(_parameters(address)):
        if name := variable_in(parameter[2]):
            address = (
                address[: parameter.start(2)] + quote(_value_of(name), safe="%") + address[parameter.end(2) :]
            )
    login = _FILE_PASSWORD.match(address)
    if login and (name := variable_in(login[1])):
        return address[: login.start(1)] + quote(_value_of(name), safe="") + address[login.end(1) :]
    return address


def _value_of(name: str) -> str:
    if not os.environ.get(name):
        raise UserError(f"the address needs the environment variable {name}, which is not set or empty.")
    return os.environ[name]
