"""`python -m anyprec_quant` is the `anyprec` command."""

from .cli.main import main

main()
