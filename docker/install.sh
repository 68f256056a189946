#!/bin/sh
# Installs the package from /opt/fvfenicsx into a Debian 13 system, for the user "fenics".
set -eu

# The C compiler and Python's headers are needed at run time, for each new form.
apt-get update
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    ca-certificates gcc libc6-dev python3-dev python3-venv libegl1 libgl1 libgl1-mesa-dri \
    fonts-wqy-microhei
rm -rf /var/lib/apt/lists/*

python3 -m venv /opt/venv
/opt/venv/bin/pip install --no-cache-dir --constraint /opt/fvfenicsx/constraints.txt \
    "/opt/fvfenicsx[binary,raster]"
useradd --create-home fenics
