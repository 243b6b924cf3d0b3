#!/usr/bin/env python3
"""Quantize a checkpoint: `python scripts/quantize.py MODEL OUT`, the same as `anyprec quantize`."""

import sys

from anyprec_quant.cli.main import main

if __name__ == "__main__":
    main(["quantize", *sys.argv[1:]])
