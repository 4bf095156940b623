"""Detects secrets that are placeholders or could be guessed."""

import re

MIN_LENGTH = 16
MIN_DISTINCT_CHARACTERS = 6
_STOCK_PHRASE = re.compile(
    r"(change|replace)[-_ ]?(me|this)|your[-_ ]|example|placeholder|(?<!django-)insecure"
    r"|super[-_ ]?secret|256-bit|do[-_ ]not[-_ ]use",
    re.IGNORECASE,
)
_REFERENCE = r"""
    \$\{\{[^{}]*\}\} | \{\{[^{}]*\}\}               # CI systems, Helm, Jinja, CloudFormation
  | [$\#]\{[A-Za-z_][^{}]*(\{[^{}]*\})?\}           # shells, Compose, Terraform, Ruby
  | \$(env:\w+|[A-Z_][A-Z0-9_]*+|[a-z]+(_[a-z]+)+)
  | \$\([\w\ ./|<-]+\) | `[\w\ ./|<-]+`             # Kubernetes, Azure Pipelines, a command
  | %[A-Za-z_]\w*%                                  # Windows
  | <[\w\ .-]+> | <%=.*%>                           # a manual's blank, ERB
  | (op|vault)://\S+ | @Microsoft\.KeyVault\(.*\)   # secret managers
  | \#\ .*                                          # the comment after an empty value
"""
_PLACEHOLDER = re.compile(rf"""(["']?)(?>{_REFERENCE})+\1""", re.VERBOSE)


def is_placeholder(value: str) -> bool:
    """Whether the whole value is an unexpanded variable. A real secret may contain one."""
    return _PLACEHOLDER.fullmatch(value) is not None


def is_guessable(secret: str) -> bool:
    return (
        len(secret) < MIN_LENGTH
        or len(set(secret)) < MIN_DISTINCT_CHARACTERS
        or _STOCK_PHRASE.search(secret) is not None
    )
